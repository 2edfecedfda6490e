"""Belief graphs: building them, and the passes over them on both sides of the value."""
