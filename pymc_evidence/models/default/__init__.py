"""Models with default priors, from a formula and a data frame."""
