"""The agent interface, one agent's episodes, and their statistics."""
