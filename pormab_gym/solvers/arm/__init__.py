"""One arm at given prices: belief graphs, both sides of its value, and its indices."""
