"""What a Bayes factor rests on: the widths of the priors, and single observations."""
