"""Belief graphs, and the compiled passes that bound an arm's value from above and from below.

Nothing here knows of prices or budgets. An arm pays `charges[step, arm, action]` for its actions,
and a policy is reported by its expected action counts.
"""
