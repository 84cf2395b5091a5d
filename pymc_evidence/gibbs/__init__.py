"""The full-conditionals protocol, its sampler, and Chib's estimator."""
