"""Testing full indexability: as the price rises, no belief's best action may get dearer.

The price path (`price_path.py`) shows *suspects*: beliefs whose best action gets dearer in the
finite approximation. A suspect becomes a proof if lower and upper bounds on the exact action values
show a cheaper action to be best at one price, and a dearer one at a higher price.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats
from ..._util.errors import check_integer
from ..._util.progress import as_activity
from ...model.arm import Arm, check_arm
from ..graph.belief_graph import is_observed, new_graph
from ..graph.bundle import one_arm
from ..graph.successors import successors_of
from ..horizon import Horizon
from ..pomdp.beliefs import belief_grid, check_beliefs
from ..pomdp.infinite import InfiniteSolver
from ..pomdp.interval import arm_margin, narrow
from ..pomdp.search import Search
from ..prices import charges_at, net_rewards
from ..work_limit import WorkLimit
from .price_path import Path, levels_of, trace_path, value_operator
from .whittle import DEFAULT_POINTS, MAX_POINTS, check_index_discount

# Only this many of the widest suspects are tried, since each proof takes two solves.
_MAX_SUSPECTS = 4
# A grid of this many beliefs is followed beside the reachable ones.
_GRID_POINTS = 200
# A violation whose proof needs more operations than this stays a suspect.
_PROOF_WORK = 1e8
# The values are narrowed to each of these in turn, in units of a suspect's width times a cost.
_PROOF_WIDTHS = (1.0, 0.03, 1e-3)


class _Suspect(NamedTuple):
    width: float  # the shorter of the two ranges of prices in which its actions are best
    low_price: float  # the middle of the cheaper action's range
    high_price: float  # the middle of the dearer action's range
    cheap_cost: float


@dataclass(frozen=True, eq=False)
class Witness:
    """The proof that an arm is not indexable.

    Attributes:
        belief: `[state]`, the belief at which the best action gets dearer.
        prices: A lower and a higher price.
        actions: The best action at each price. The second is the dearer.
        margin: At the lower price, the first action beats all dearer ones by at least this much.
            At the higher price, the second beats by as much all that cost no more than the first.
    """

    belief: Floats
    prices: tuple[float, float]
    actions: tuple[int, int]
    margin: float


@dataclass(frozen=True, eq=False)
class Indexability:
    """The result of `check_indexability`.

    Attributes:
        indexable: False is proven, by `witness`. True only means that no violation was found.
        witness: The proof, or None.
        beliefs: The number of beliefs that were followed over all prices.
        suspects: The number of beliefs where the approximation showed an unproven violation.
    """

    indexable: bool
    witness: Witness | None
    beliefs: int
    suspects: int

    def __str__(self) -> str:
        if self.witness is None:
            doubt = f"; {self.suspects} may be approximation noise" if self.suspects else ""
            return f"no violation found at {self.beliefs} beliefs, which is not a proof{doubt}"
        (low, high), (cheap, dear) = self.witness.prices, self.witness.actions
        return (
            f"not indexable: at the belief {self.witness.belief.round(4).tolist()}, action {cheap} "
            f"is best at price {low:.4g}, but the dearer action {dear} at price {high:.4g}"
        )


@as_activity("testing indexability")
def check_indexability(
    arm: Arm, discount: float, *, beliefs: ArrayLike | None = None, points: int = DEFAULT_POINTS
) -> Indexability:
    """Look for a belief whose best action gets dearer as the price rises, and prove it.

    All prices are covered. The beliefs are the states of a fully observed arm, and otherwise some
    reachable beliefs and a grid.

    Args:
        arm: The arm.
        discount: The discount factor. It may be 1 for a fully observed arm.
        beliefs: `[belief, state]`, to be used in place of the grid.
        points: The number of reachable beliefs.

    Returns:
        The verdict, with its proof if the arm is not indexable.
    """
    states = check_arm(arm).n_states
    if beliefs is None:
        beliefs = np.eye(states) if is_observed(arm) else belief_grid(states, _GRID_POINTS)
    discount = check_index_discount(arm, discount)
    points = check_integer("points", points, 1, MAX_POINTS)
    return indexability_of(
        arm, discount, trace_path(arm, check_beliefs(beliefs, states), discount, points)
    )


def indexability_of(arm: Arm, discount: float, path: Path) -> Indexability:
    """Try to prove the path's widest violations by bounds on the exact values."""
    costs = arm.costs[levels_of(arm)]
    suspects: dict[int, _Suspect] = {}
    for row, changes in path.by_row().items():
        # Before the first finite change the level is the dearest, and after the last it is free.
        for index in range(1, len(changes) - 2):
            (start, cheap), (middle, dear), (end, _) = changes[index : index + 3]
            if costs[dear] > costs[cheap]:
                width = min(middle - start, end - middle)
                low, high = (start + middle) / 2, (middle + end) / 2
                suspect = _Suspect(width, low, high, float(costs[cheap]))
                suspects[row] = max(suspect, suspects.get(row, suspect))
    for row in sorted(suspects, key=lambda row: suspects[row], reverse=True)[:_MAX_SUSPECTS]:
        witness = _prove(arm, discount, path, row, suspects[row])
        if witness:
            return Indexability(False, witness, len(path.beliefs), len(suspects) - 1)
    return Indexability(True, None, len(path.beliefs), len(suspects))


def _prove(arm: Arm, discount: float, path: Path, row: int, suspect: _Suspect) -> Witness | None:
    belief, is_cheap = path.beliefs[row], arm.costs <= suspect.cheap_cost
    actions, margins = [], []
    for price, should_win in ((suspect.low_price, is_cheap), (suspect.high_price, ~is_cheap)):
        bounds = (
            _action_value_bounds(arm, discount, belief, price, suspect.width * arm.costs.max())
            if discount < 1
            else [_relative_values(arm, path, belief, price)]
        )
        for lower, upper in bounds:
            margin = float(lower[should_win].max() - upper[~should_win].max())
            if margin > 0 or upper[should_win].max() < lower[~should_win].max():
                break
        if not margin > 0:
            return None
        actions.append(int(np.where(should_win, lower, -np.inf).argmax()))
        margins.append(margin)
    cheap_action, dear_action = actions
    prices = suspect.low_price, suspect.high_price
    return Witness(belief.copy(), prices, (cheap_action, dear_action), min(margins))


def _relative_values(arm: Arm, path: Path, belief: Floats, price: float) -> tuple[Floats, Floats]:
    """Bound each action's relative value under the average reward, from below and from above.

    The path's policy is solved afresh. Unless no action improves on it, the bounds are infinite.
    """
    states, net = np.arange(arm.n_states), net_rewards(arm, price)
    policy = levels_of(arm)[path.levels_at(price)[states]]
    inverse = value_operator(arm.transitions[policy, states], 1.0)
    values = net + arm.transitions @ (inverse @ net[policy, states])
    error = 1e-14 * arm.n_states * np.abs(net).max() * np.abs(inverse).sum(axis=1).max() ** 2
    error = error if (values - values[policy, states]).max() <= error else np.inf
    return values @ belief - error, values @ belief + error


def _action_value_bounds(
    arm: Arm, discount: float, belief: Floats, price: float, scale: float
) -> Iterator[tuple[Floats, Floats]]:
    """Yield ever narrower lower and upper bounds on each action's value, while the work lasts."""
    bundle, actions = one_arm(arm, belief[None], one_block=True), np.arange(arm.n_actions)
    successors = successors_of(bundle, bundle.roots, 0 * actions, actions)
    roots, action_of = (
        bundle.blocks.to_dense(successors.beliefs),
        np.repeat(actions, successors.counts),
    )
    horizon, charges = Horizon(discount, None), charges_at(np.array([price]), arm.costs[None])
    solver = InfiniteSolver(new_graph(one_arm(arm, roots)), horizon, arm)
    search, margin = Search([solver], WorkLimit(_PROOF_WORK)), arm_margin(arm, horizon, charges)
    for width in _PROOF_WIDTHS:
        narrow(search, [charges], scale * width / len(roots), margin)
        low, high = solver.root_bounds(charges)
        step_rewards = successors.rewards - price * arm.costs
        lower = np.bincount(action_of, successors.probabilities * (low - margin))
        upper = np.bincount(action_of, successors.probabilities * (high + margin))
        yield step_rewards + discount * lower, step_rewards + discount * upper
        if search.ended:
            return
