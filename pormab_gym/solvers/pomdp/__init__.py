"""Arms under given charges, with no budget: both sides of their value, exact values and PBVI."""
