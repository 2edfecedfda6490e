"""All arms under the budget: the Lagrangian bounds, the optimum, and the score's scale."""
