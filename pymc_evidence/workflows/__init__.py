"""The public functions alone: their docstrings, and the checks of their arguments."""
