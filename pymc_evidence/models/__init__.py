"""Models that come with their full conditionals, and the Pima data."""
