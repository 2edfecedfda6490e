"""An arm's optimal actions as the price runs from minus to plus infinity.

The arm is a finite MDP: itself if it is fully observed, else its belief graph. At a very low price
the dearest action is best everywhere. From there, each next price at which one belief changes its
action follows from the current policy's values, which a rank-one update keeps current (as in Gast,
Gaujal and Khun 2023, for any number of actions). No indexability is assumed.

At a discount of 1 the values are those relative to the average reward. They solve the same system
with one more term, as long as each policy on the way has one closed set of states.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError
from ...model.arm import Arm
from ..graph.belief_graph import (
    is_observed,
    new_graph,
    node_mdp,
    transition_matrix,
    with_nodes,
    with_targets,
)
from ..graph.bundle import one_arm
from ..graph.growth import cover, interpolate_from_nearest
from ..prices import check_price_range

_MOST_ROOTS = 64  # of the beliefs asked about, from which the graph grows
_MOST_CHANGES = 50  # for each belief and action; a path needs a few, so this many is a cycle
_DROWNING = 1000  # a constant in all rewards, in units of their range, that costs too many digits
_SPLIT = 1e-9  # a chain that joins its parts by a smaller chance counts as several closed sets
_SEVERAL_SETS = (
    "at some price the arm's best policy has several closed sets of states, where average-reward "
    "indices are not defined; use a discount below 1, such as 0.9999"
)


class Path(NamedTuple):
    """The changes of level, by rising price. A level is an action's rank by cost."""

    beliefs: Floats  # [row, state]
    asked: Ints  # the rows of the beliefs that were asked about
    first_level: int
    grain: float  # prices this close differ only by rounding
    prices: Floats  # [change]
    rows: Ints  # [change]
    levels: Ints  # [change]: from this price on

    def by_row(self) -> dict[int, list[tuple[float, int]]]:
        """Each row's (price, level from there on), without levels that last no time."""
        changes = {row: [(-np.inf, self.first_level)] for row in range(len(self.beliefs))}
        for price, row, level in zip(*(array.tolist() for array in self[4:]), strict=True):
            last = changes[row][-1][0]
            if price == last or price - last <= 1e-9 * abs(price) + self.grain:
                changes[row].pop()
            changes[row].append((price, level))
        return changes

    def levels_at(self, price: float) -> Ints:
        """`[row]`"""
        levels, passed = np.full(len(self.beliefs), self.first_level), self.prices <= price
        for row, level in zip(self.rows[passed], self.levels[passed], strict=True):
            levels[row] = level
        return levels


def levels_of(arm: Arm) -> Ints:
    """The actions in order of cost."""
    return np.argsort(arm.costs, kind="stable")


def trace_path(arm: Arm, beliefs: Floats, discount: float, points: int) -> Path:
    """The path at `beliefs`, and at about `points` reachable beliefs that stand in for the rest."""
    check_price_range(arm)
    if is_observed(arm):
        corners = beliefs.max(axis=1, initial=0) == 1
        rows = np.concatenate([np.eye(arm.n_states), beliefs[~corners]])
        asked = np.where(corners, beliefs.argmax(axis=1), arm.n_states + np.cumsum(~corners) - 1)
        moves = (rows @ arm.transitions).transpose(1, 0, 2)
        return _path(arm, rows, asked, moves, discount)
    roots = np.concatenate([arm.belief[None], beliefs[:: len(beliefs) // _MOST_ROOTS + 1]])
    graph = cover(new_graph(one_arm(arm, roots, one_block=True)), points)
    count, blocks = len(graph.nodes), graph.bundle.blocks
    # The beliefs asked about get rows of their own, but nothing leads to them.
    graph, asked = with_targets(graph, blocks.to_sparse(beliefs))
    graph = with_nodes(graph, asked, keep_mixtures=True)
    interpolate_from_nearest(graph, count)
    moves = (
        transition_matrix(node_mdp(graph)[0])[:, :count].toarray().reshape(-1, arm.n_actions, count)
    )
    rows = blocks.to_dense(graph.beliefs.take(graph.nodes))
    return _path(arm, rows, graph.node_of[asked], moves, discount)


def value_operator(moves: Floats, discount: float) -> Floats:
    """From a policy's `rewards[state]` to its values; at a discount of 1, up to a constant."""
    system = np.eye(len(moves)) - discount * moves
    if discount == 1:
        system += 1 / len(moves)
        if np.linalg.svd(system, compute_uv=False)[-1] < _SPLIT:
            raise PormabError(_SEVERAL_SETS)
    return np.asarray(np.linalg.inv(system), np.float64)


def _path(arm: Arm, beliefs: Floats, asked: Ints, moves: Floats, discount: float) -> Path:
    order, (rows, actions, columns) = levels_of(arm), moves.shape
    # A constant in all rewards changes no action, but a large one would drown their differences.
    offset = arm.rewards.min() * (abs(arm.rewards.min()) > _DROWNING * np.ptp(arm.rewards))
    costs, moves = arm.costs[order], moves[:, order]
    rewards = beliefs @ (arm.rewards[order] - offset).T
    top = int(costs.argmax())
    # How each level's value, less level 0's, answers to a reward at each node.
    inverse = value_operator(moves[:columns, top], discount)
    differences = discount * (moves[:, 1:] - moves[:, :1]).reshape(-1, columns)
    answers = (differences @ inverse).reshape(rows, actions - 1, columns)
    gains = rewards - rewards[:, :1]
    gains[:, 1:] += answers @ rewards[:columns, top]
    spends = np.tile(costs, (rows, 1))  # later spending is the same after every action, so far
    most = _MOST_CHANGES * rows * actions
    prices, changes = np.empty(most), np.empty((2, most), dtype=np.int64)
    rate = 1 - discount or 1 / np.abs(inverse).sum(axis=1).max()
    noise = np.array([np.abs(rewards).max(), costs.max()]) * 1e-12 / rate
    policy = np.full(rows, top)
    arrays = answers, gains, spends, policy, noise, np.empty(columns), prices, changes
    count, split = _pivot(*arrays, _SPLIT if discount == 1 else -np.inf)
    # A state that rests for ever at the average reward ties with its way out, at every price.
    held = np.arange(rows), policy
    ties = (np.abs(gains[held] - gains[:, 0]) <= noise[0]) & (costs[policy] > 0)
    if (split and policy.any()) or (discount == 1 and ties.any()):
        raise PormabError(_SEVERAL_SETS)
    if count == most:
        raise PormabError("rounding keeps the arm's policy from settling; lower the discount")
    grain = 1e-13 * float(np.abs(rewards).max() / (costs.max() or 1))
    return Path(beliefs, asked, top, grain, prices[:count], changes[0, :count], changes[1, :count])


@bare_kernel
def _pivot(
    answers: Floats,
    gains: Floats,
    spends: Floats,
    policy: Ints,
    noise: Floats,
    change: Floats,
    prices: Floats,
    changes: Ints,
    least_pivot: float,
) -> tuple[int, bool]:
    """A level's value is `gains - price * spends`.

    Returns the number of changes, and whether the last one left the system singular.
    """
    rows, levels = gains.shape
    columns, price = len(change), -np.inf
    for count in range(len(prices)):
        next_price, row, level = np.inf, -1, 0
        for candidate in range(rows):
            held = policy[candidate]
            for other in range(levels):
                gain = gains[candidate, other] - gains[candidate, held]
                extra = spends[candidate, other] - spends[candidate, held]
                crossing = np.inf
                if extra < -noise[1]:
                    crossing = gain / extra
                elif extra <= noise[1] and gain - max(price, 0.0) * extra > noise[0]:
                    crossing = -np.inf
                if crossing < next_price:
                    next_price, row, level = crossing, candidate, other
        if row < 0:
            return count, False
        price, held, policy[row] = max(price, next_price), policy[row], level
        prices[count], changes[0, count], changes[1, count] = price, row, level
        if row >= columns:
            continue
        for column in range(columns):
            change[column] = answers[row, level - 1, column] if level else 0.0
            change[column] -= answers[row, held - 1, column] if held else 0.0
        gain, extra = gains[row, level] - gains[row, held], spends[row, level] - spends[row, held]
        if 1 - change[row] < least_pivot:
            return count + 1, True
        scale = 1 / (1 - change[row])
        for candidate in range(rows):
            for other in range(1, levels):
                answer = answers[candidate, other - 1]
                weight = answer[row] * scale
                gains[candidate, other] += weight * gain
                spends[candidate, other] += weight * extra
                for column in range(columns):
                    answer[column] += weight * change[column]
    return len(prices), False
