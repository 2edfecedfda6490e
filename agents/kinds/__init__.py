"""Planners that guess each arm's hidden kind, and do not value what an action teaches."""
