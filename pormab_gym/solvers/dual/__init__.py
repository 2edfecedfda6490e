"""All arms under the budget: the Lagrangian bounds, with one price or a price for each step.

Start with `certificate.py`, which says why the bounds are valid.
"""
