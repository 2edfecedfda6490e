"""Fitting arms to a log, by expectation maximisation (Baum-Welch with a mixture of kinds).

Start with `fit.py`, which calls the rest in this order:

- `groups.py` and `timing.py` turn a log's rows into the `Histories` of `histories.py`.
- `held_out.py` chooses the number of kinds by cross-validation.
- `em.py` maximises the likelihood of a `MixtureModel` plus the term of `prior.py`. Its E step is
  in `forward_backward.py`.
- `intervals.py` gives each fitted probability an interval.
- `report.py` and `picture.py` show the result.
"""
