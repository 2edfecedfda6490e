"""Arms at given prices: the search that narrows both sides of their value, and indices."""
