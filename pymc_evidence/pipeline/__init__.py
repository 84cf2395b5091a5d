"""The stages from a problem to its evidence, and the table of methods."""
