"""All arms under the budget: the Lagrangian bounds, the exact optimum, and the score's scale.

Start with `certificate.py`, which says why the bounds are valid.
"""
