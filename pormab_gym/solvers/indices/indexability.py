"""Testing full indexability: as the price rises, no belief's best action may get dearer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats
from ..._util.errors import check_integer
from ..._util.progress import shown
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
from .whittle import MOST_PATH_POINTS, POINTS, check_endless

_MOST_SUSPECTS = 4  # the widest ones, since each proof takes two solves
_GRID_POINTS = 200  # beliefs that are followed beside the reachable ones
_PROOF_WORK = 1e8  # operations; a violation that needs more stays a suspect
# The widths of the values that are tried, as shares of what the violation's range of prices costs.
_PROOF_WIDTHS = (1.0, 0.03, 1e-3)


@dataclass(frozen=True, eq=False)
class Witness:
    """At `belief`, the best action at the higher of two `prices` is the dearer of two `actions`.

    `margin` is proven: at each price, the action beats all on the other side of the cost between
    the two by at least this much.
    """

    belief: Floats
    prices: tuple[float, float]
    actions: tuple[int, int]
    margin: float


@dataclass(frozen=True, eq=False)
class Indexability:
    """`indexable=False` is proven, by `witness`. `True` only means that no violation was found.

    Attributes:
        beliefs: how many beliefs were followed over all prices.
        suspects: beliefs where the approximation showed a violation that was not proven.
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


@shown("testing indexability")
def check_indexability(
    arm: Arm, discount: float, *, beliefs: ArrayLike | None = None, points: int = POINTS
) -> Indexability:
    """Look for a belief whose best action gets dearer as the price rises, and prove it.

    All prices are covered. The beliefs are the states of a fully observed arm; otherwise `points`
    reachable beliefs and a grid. `beliefs` takes the place of the grid.
    """
    states = check_arm(arm).n_states
    if beliefs is None:
        beliefs = np.eye(states) if is_observed(arm) else belief_grid(states, _GRID_POINTS)
    discount = check_endless(arm, discount)
    points = check_integer("points", points, 1, MOST_PATH_POINTS)
    return judge(arm, discount, trace_path(arm, check_beliefs(beliefs, states), discount, points))


def judge(arm: Arm, discount: float, path: Path) -> Indexability:
    """Try to prove the path's widest violations with two-sided values."""
    costs = arm.costs[levels_of(arm)]
    suspects: dict[int, tuple[float, float, float, float]] = {}
    for row, changes in path.by_row().items():
        # Before the first finite change the level is the dearest, and after the last it is free.
        for index in range(1, len(changes) - 2):
            (start, cheap), (middle, dear), (end, _) = changes[index : index + 3]
            if costs[dear] > costs[cheap]:
                room = min(middle - start, end - middle)
                found = room, (start + middle) / 2, (middle + end) / 2, float(costs[cheap])
                suspects[row] = max(found, suspects.get(row, found))
    for row in sorted(suspects, key=lambda row: suspects[row], reverse=True)[:_MOST_SUSPECTS]:
        witness = _prove(arm, discount, path, row, suspects[row])
        if witness:
            return Indexability(False, witness, len(path.beliefs), len(suspects) - 1)
    return Indexability(True, None, len(path.beliefs), len(suspects))


def _prove(
    arm: Arm, discount: float, path: Path, row: int, suspect: tuple[float, float, float, float]
) -> Witness | None:
    (room, low, high, cost), belief = suspect, path.beliefs[row]
    actions, margins = [], []
    for price, side in ((low, arm.costs <= cost), (high, arm.costs > cost)):
        sides = (
            _action_values(arm, discount, belief, price, room * arm.costs.max())
            if discount < 1
            else [_relative_values(arm, path, belief, price)]
        )
        for below, above in sides:
            margin = float(below[side].max() - above[~side].max())
            if margin > 0 or above[side].max() < below[~side].max():
                break
        if not margin > 0:
            return None
        actions.append(int(np.where(side, below, -np.inf).argmax()))
        margins.append(margin)
    return Witness(belief.copy(), (low, high), (actions[0], actions[1]), min(margins))


def _relative_values(arm: Arm, path: Path, belief: Floats, price: float) -> tuple[Floats, Floats]:
    """Both sides of each action's value under the average reward, up to one constant.

    The path's policy is solved afresh. Unless no action improves on it, the sides say nothing.
    """
    states, net = np.arange(arm.n_states), net_rewards(arm, price)
    policy = levels_of(arm)[path.levels_at(price)[states]]
    inverse = value_operator(arm.transitions[policy, states], 1.0)
    values = net + arm.transitions @ (inverse @ net[policy, states])
    error = 1e-14 * arm.n_states * np.abs(net).max() * np.abs(inverse).sum(axis=1).max() ** 2
    error = error if (values - values[policy, states]).max() <= error else np.inf
    return values @ belief - error, values @ belief + error


def _action_values(
    arm: Arm, discount: float, belief: Floats, price: float, scale: float
) -> Iterator[tuple[Floats, Floats]]:
    """Both sides of each action's value, ever narrower, until the work runs out."""
    bundle, every = one_arm(arm, belief[None], one_block=True), np.arange(arm.n_actions)
    children = successors_of(bundle, bundle.roots, 0 * every, every)
    roots, after = bundle.blocks.to_dense(children.beliefs), np.repeat(every, children.counts)
    horizon, charges = Horizon(discount, None), charges_at(np.array([price]), arm.costs[None])
    solver = InfiniteSolver(new_graph(one_arm(arm, roots)), horizon, arm)
    search, margin = Search([solver], WorkLimit(_PROOF_WORK)), arm_margin(arm, horizon, charges)
    for width in _PROOF_WIDTHS:
        narrow(search, [charges], scale * width / len(roots), margin)
        low, high = solver.root_bounds(charges)
        futures = (
            np.bincount(after, children.probabilities * ends)
            for ends in (low - margin, high + margin)
        )
        below, above = (children.rewards - price * arm.costs + discount * one for one in futures)
        yield below, above
        if search.ended:
            return
