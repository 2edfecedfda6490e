"""Bounds, values and choices of action, from the model alone. No Gymnasium."""
