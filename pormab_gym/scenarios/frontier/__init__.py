"""The families that only the `frontier` suite has: models of real size, and hidden kinds."""
