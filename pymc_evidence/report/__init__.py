"""Results, and what is made of them: comparisons, summaries, plots and storage."""
