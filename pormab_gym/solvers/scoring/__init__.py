"""What a score is measured against: the exact optimum of a tiny problem, or else the bound."""
