"""The agent interface, the runner and its results."""
