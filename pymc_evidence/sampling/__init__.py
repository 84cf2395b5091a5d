"""Moves, tempering, annealing, and the population that they make. Arrays only."""
