"""Arms, problems, the belief update and the sampling step."""
