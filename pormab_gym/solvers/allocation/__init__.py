"""Spending one step's budget: the knapsack, priorities, and the list of joint actions."""
