"""The families that only the `frontier` suite uses: large arms, and arms with hidden kinds."""
