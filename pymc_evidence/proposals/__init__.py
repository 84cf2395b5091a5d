"""Normalised densities that are fitted, sampled and evaluated. Arrays only."""
