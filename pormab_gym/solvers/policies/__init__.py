"""What agents look up at each step: tables of values, re-pricing and rollouts."""
