"""Choosing the number of kinds, by cross-validation over units.

The units are split into five folds. Each fold is scored by its log-likelihood under a fit to the
other four. The choice follows the one-standard-error rule: it is the fewest kinds `k` with::

    total[k] >= total[best] - standard error of (total[k] - total[best]) - 2

where `total[k]` sums the held-out log-likelihoods, and the standard error is paired by unit.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._jit.threads import parallel_map
from ..._util.arrays import Floats
from ..._util.progress import report_progress
from ...model.arm import Arm
from ..wording import counted
from .em import EmSettings, multistart_em
from .histories import Histories
from .mixture_model import MixtureModel

# No more kinds than this are tried, unless the user asks for them.
_MAX_KINDS = 8
# The search ends when this many further numbers of kinds have not changed the choice.
_PATIENCE = 2
_FOLDS = 5
# A fold's training units and its test units are each sampled down to this many steps, for speed.
_MAX_FOLD_STEPS = 250_000
# No further fold is used once this many steps are held out, since the score is then precise enough.
_ENOUGH_TEST_STEPS = 100_000
# With no prior, one held-out unit that does something new would make every fit infinitely bad.
_MIN_PRIOR = 1e-3
# A smaller gain in log-likelihood earns no further kind. The standard error alone would not do,
# because it is tiny too when the further kind is tied to another.
_NEGLIGIBLE_GAIN = 2.0


class HeldOut(NamedTuple):
    """The log-likelihoods of the units that were held out."""

    n_signals: int  # the informative signals that those units showed
    under_guess: Floats  # [unit]
    by_kinds: dict[int, Floats]  # [unit], for each number of kinds that was tried

    def standard_error(self, n_kinds: int, other: int) -> float:
        """Return the standard error of the difference between two totals, paired by unit."""
        differences = self.by_kinds[n_kinds] - self.by_kinds[other]
        return float(np.sqrt(len(differences) * differences.var()))

    def chosen_kinds(self) -> int:
        """Apply the one-standard-error rule."""
        totals = {n_kinds: by_unit.sum() for n_kinds, by_unit in self.by_kinds.items()}
        best = max(totals, key=lambda n_kinds: totals[n_kinds])
        return min(
            n_kinds
            for n_kinds, total in totals.items()
            if n_kinds == best
            or total >= totals[best] - self.standard_error(n_kinds, best) - _NEGLIGIBLE_GAIN
        )


class _Fold(NamedTuple):
    train: Histories
    test: Histories


def cross_validate(
    guess: Arm, histories: Histories, n_kinds: int | None, settings: EmSettings
) -> HeldOut | None:
    """Score the guess and fits of one and of `n_kinds` kinds on held-out units.

    Without `n_kinds`, it tries 1, 2, ... for as long as that helps. With fewer than two units,
    none can be held out, and the result is None.
    """
    if histories.n_units < 2:
        return None
    folds = _folds(histories, settings.rng(0))
    settings = settings._replace(prior=max(settings.prior, _MIN_PRIOR), loose=True)
    one_kind = MixtureModel(guess, 1, settings.learn_signals)
    work = folds[0].train.n_steps * one_kind.step_work
    pooled = parallel_map(
        lambda fold: multistart_em(one_kind, fold.train, settings).probabilities, folds, work
    )

    def score_fold(model: MixtureModel, index: int) -> Floats:
        fold = folds[index]
        probabilities = pooled[index]
        if model.n_kinds > 1:
            probabilities = multistart_em(model, fold.train, settings, probabilities).probabilities
        return model.log_likelihoods(probabilities, fold.test)

    under_guess = [one_kind.log_likelihoods(one_kind.guessed, fold.test) for fold in folds]
    n_signals = sum(int(fold.test.is_informative(guess).sum()) for fold in folds)
    held_out = HeldOut(max(n_signals, 1), np.concatenate(under_guess), {})
    if n_kinds is None:
        candidates = list(range(1, min(_MAX_KINDS, histories.n_units - 1) + 1))
    else:
        candidates = sorted({1, n_kinds})
    for candidate in candidates:
        report_progress(note=f"trying {counted(candidate, 'kind')}")
        model = MixtureModel(guess, candidate, settings.learn_signals)
        by_fold = parallel_map(functools.partial(score_fold, model), range(len(folds)), work)
        held_out.by_kinds[candidate] = np.concatenate(by_fold)
        if candidate >= held_out.chosen_kinds() + _PATIENCE:
            break
    return held_out


def _folds(histories: Histories, rng: np.random.Generator) -> list[_Fold]:
    fold_of_unit = rng.permutation(histories.n_units) % _FOLDS
    folds: list[_Fold] = []
    for index in range(min(_FOLDS, histories.n_units)):
        if sum(fold.test.n_steps for fold in folds) >= _ENOUGH_TEST_STEPS:
            break
        train = histories.select(np.flatnonzero(fold_of_unit != index))
        test = histories.select(np.flatnonzero(fold_of_unit == index))
        folds.append(_Fold(train.sample(_MAX_FOLD_STEPS, rng), test.sample(_MAX_FOLD_STEPS, rng)))
    return folds
