"""The prior: what a fit assumes where the log says little.

It adds two terms to the log-likelihood of the probabilities `p`::

    log prior(p) = sum over entries i of n[i] * log p[i]
                   - sum over rows r of strength[r] * log(strength[r] / MAX_PULL + D[r])

The first is a Dirichlet prior, whose pseudo-counts `n` are proportional to the guess.

The second says that the kinds are alike in most rows. A row `r` is the start belief, or the
transitions of one action and state. With `m[r]` the normalised geometric mean of the kinds' rows::

    D[r] = sum over kinds k of KL(m[r] || p[k][r])
    strength[r] = (entries of the row - 1) * (kinds - 1) / 2

The logarithm is concave, so its tangent at the current `p` bounds the second term from below. That
tangent is again a Dirichlet prior, which gives each kind's row the pseudo-counts::

    pull[r] * m[r],   where pull[r] = strength[r] / (strength[r] / MAX_PULL + D[r])

So an M step with these counts cannot lower the objective. Rows that the log shows to differ have a
large `D` and are hardly pulled, and the others are nearly tied.
"""

from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats
from .mixture_model import SHARES, SIGNALS, MixtureModel

# These three are pseudo-counts, and were tuned on seeds 1 to 6 of the benchmark's logs.
# Each kind's share gets this many, so that no kind dies out.
_SHARE_COUNT = 5.0
# This is the pull on a row in which the kinds are equal.
_MAX_PULL = 50.0
# Every row gets this weaker pull while starts are compared, because a tie seldom comes undone.
_CONSTANT_PULL = 5.0


class PriorTerm(NamedTuple):
    """The prior at some probabilities."""

    log_density: float  # up to a constant
    pseudo_counts: Floats  # [entry]: what an M step from there adds to the expected counts


class Prior:
    """The prior of a model's probabilities.

    Args:
        model: The model.
        weight: The pseudo-counts that the guess gives each row, over all kinds together. Below 1,
            the pull between kinds fades too, so that at 0 the likelihood alone decides.
        constant_pull: Whether the second term is `-_CONSTANT_PULL * sum of D[r]` instead.

    Attributes:
        dirichlet_counts: `[entry]`, the pseudo-counts `n` of the first term.
    """

    def __init__(self, model: MixtureModel, weight: float, constant_pull: bool = False) -> None:
        n_copies = np.where(model.table == SIGNALS, 1, model.n_kinds)
        self.dirichlet_counts = weight * model.guessed / n_copies
        self.dirichlet_counts[model.table == SHARES] = _SHARE_COUNT * min(weight, 1.0)

        self._model = model
        self._constant_pull = constant_pull
        self._pull_weight = min(weight, 1.0) if model.n_kinds > 1 else 0.0
        # An outcome is an entry without its kind. `_outcome` is indexed as `model.per_kind` is.
        _, first_of_outcome, self._outcome = np.unique(
            model.single_kind_entries()[model.per_kind], return_index=True, return_inverse=True
        )
        distributions = model.distribution[model.per_kind[first_of_outcome]]
        _, self._row_of_outcome = np.unique(distributions, return_inverse=True)
        row_sizes = np.bincount(self._row_of_outcome)
        self._strengths = np.maximum(row_sizes - 1, 1) * (model.n_kinds - 1) / 2  # [row]

    def at(self, probabilities: Floats) -> PriorTerm:
        """Evaluate the prior, and find the pseudo-counts of its tangent."""
        logs = np.log(np.maximum(probabilities, 1e-300))
        dirichlet_term = self.dirichlet_counts @ logs
        if not self._pull_weight:
            return PriorTerm(float(dirichlet_term), self.dirichlet_counts)
        per_kind = self._model.per_kind
        n_kinds = self._model.n_kinds
        geometric_means = np.exp(np.bincount(self._outcome, logs[per_kind]) / n_kinds)  # [outcome]
        row_sums = np.bincount(self._row_of_outcome, geometric_means)  # [row]
        divergences = -n_kinds * np.log(row_sums)  # This equals `D`.
        if self._constant_pull:
            pulls = np.full(len(divergences), _CONSTANT_PULL)
            penalty = _CONSTANT_PULL * divergences.sum()
        else:
            offset_divergences = self._strengths / _MAX_PULL + divergences
            pulls = self._strengths / offset_divergences
            penalty = self._strengths @ np.log(offset_divergences)
        pull_counts = self._pull_weight * geometric_means * (pulls / row_sums)[self._row_of_outcome]
        pseudo_counts = self.dirichlet_counts.copy()
        pseudo_counts[per_kind] += pull_counts[self._outcome]
        return PriorTerm(float(dirichlet_term - self._pull_weight * penalty), pseudo_counts)
