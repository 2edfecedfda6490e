"""How well fits predict units that they have not seen, and so how many kinds there are."""

from typing import NamedTuple

import numpy as np

from ..._jit.threads import each
from ..._util.arrays import Floats
from ..._util.progress import show
from ...model.arm import Arm
from .em import Settings, fitted, sample
from .passes import Histories
from .population import Population

MOST_KINDS = 8  # that are tried unasked
_FOLDS = 5
_TRAINING, _TESTING = 250_000, 100_000  # steps: the most in one fit, and enough over all folds
_LEAST_PRIOR = 1e-3  # or one unit that does something new would make every fit infinitely bad
_NEARLY = 2.0  # in log-likelihood: between kinds that are tied, the standard error is tiny too
_PATIENCE = 2  # further counts of kinds that are tried after the best so far


class HeldOut(NamedTuple):
    """Log-likelihoods of the units that were held out."""

    signals: int  # that they showed, but for those that an action always gives
    guess: Floats
    by_kinds: dict[int, Floats]

    def margin(self, kinds: int, other: int) -> float:
        """The standard error of the paired difference between the two sums."""
        differences = self.by_kinds[kinds] - self.by_kinds[other]
        return float(np.sqrt(len(differences) * differences.var()))

    def choice(self) -> int:
        """The fewest kinds that come within a standard error of the best, or nearly."""
        sums = {kinds: own.sum() for kinds, own in self.by_kinds.items()}
        best = max(sums, key=sums.__getitem__)
        return min(
            k for k in sums if k == best or sums[k] >= sums[best] - self.margin(k, best) - _NEARLY
        )


def held_out(
    guess: Arm, histories: Histories, kinds: int | None, settings: Settings
) -> HeldOut | None:
    """For so many kinds, or for 1, 2, ... while that helps. None with fewer than two units."""
    if (units := len(histories.firsts)) < 2:
        return None
    rng, folds = settings.rng(0), list[tuple[Histories, Histories]]()
    fold_of = rng.permutation(units) % _FOLDS
    for fold in range(min(_FOLDS, units)):
        if fold == 0 or sum(test.steps for _, test in folds) < _TESTING:
            train, test = (
                histories.of(np.flatnonzero(own)) for own in (fold_of != fold, fold_of == fold)
            )
            folds.append((sample(train, _TRAINING, rng), sample(test, _TRAINING, rng)))
    settings = settings._replace(prior=max(settings.prior, _LEAST_PRIOR), rough=True)
    single = Population(guess, 1, settings.learn_signals)
    work = folds[0][0].steps * single.work
    pooled = each(lambda fold: fitted(single, fold[0], settings).chances, folds, work)

    def likelihoods(population: Population, fold: int) -> Floats:
        (train, test), chances = folds[fold], pooled[fold]
        if population.kinds > 1:
            chances = fitted(population, train, settings, chances).chances
        return population.expected(chances, test, counting=False)[0]

    by_guess = [single.expected(single.guessed, test, counting=False)[0] for _, test in folds]
    signals = max(sum(int(test.telling(guess).sum()) for _, test in folds), 1)
    found = HeldOut(signals, np.concatenate(by_guess), {})
    for count in range(1, min(MOST_KINDS, units - 1) + 1) if kinds is None else sorted({1, kinds}):
        show(note=f"trying {count} kind{'s' * (count > 1)}")
        own = Population(guess, count, settings.learn_signals)
        parts = each(lambda fold, own=own: likelihoods(own, fold), range(len(folds)), work)  # type: ignore[misc]
        found.by_kinds[count] = np.concatenate(parts)
        if count >= found.choice() + _PATIENCE:
            break
    return found
