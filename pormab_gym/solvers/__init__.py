"""Arm values, bounds, indices and the knapsack."""
