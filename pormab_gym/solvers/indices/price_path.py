"""An arm's optimal actions as the price runs from minus to plus infinity.

The arm is a finite MDP: itself if it is fully observed, else its belief graph. At a very low price
the dearest action is best everywhere. From there, each next price at which one belief changes its
action follows from the current policy's values, which a rank-one update keeps current (as in Gast,
Gaujal and Khun 2023, for any number of actions). No indexability is assumed.

Under the current policy, level `k` at a belief is worth `rewards[k] - price * spends[k]`, up to a
term that all levels share. So a level `k` that spends less than the current level `c` takes over
at the price::

    (rewards[k] - rewards[c]) / (spends[k] - spends[c]),

and the lowest such price over all beliefs and levels is the next change.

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

# The graph grows from at most this many of the beliefs that are asked about.
_MAX_ROOTS = 64
# A path needs a few changes for each belief and action, so this many mean that it is in a cycle.
_MAX_CHANGES = 50
# A constant in all rewards is removed if it is this many times their range, as it costs digits.
_MAX_REWARD_OFFSET = 1000
# A chain whose parts are joined by a smaller probability counts as several closed sets of states.
_MIN_COUPLING = 1e-9
_SEVERAL_SETS = (
    "at some price the arm's best policy has several closed sets of states, where average-reward "
    "indices are not defined; use a discount below 1, such as 0.9999"
)


class Path(NamedTuple):
    """The changes of level, by rising price. A level is an action's rank by cost."""

    beliefs: Floats  # [row, state]
    query_rows: Ints  # the rows of the beliefs that were asked about
    first_level: int
    price_noise: float  # Prices that are this close differ only by rounding.
    prices: Floats  # [change]
    rows: Ints  # [change]
    levels: Ints  # [change]: from this price on

    def by_row(self) -> dict[int, list[tuple[float, int]]]:
        """Return each row's pairs (price, level from there on), without those of zero length."""
        changes = {row: [(-np.inf, self.first_level)] for row in range(len(self.beliefs))}
        for price, row, level in zip(
            self.prices.tolist(), self.rows.tolist(), self.levels.tolist(), strict=True
        ):
            last_price, _ = changes[row][-1]
            if price == last_price or price - last_price <= 1e-9 * abs(price) + self.price_noise:
                changes[row].pop()
            changes[row].append((price, level))
        return changes

    def levels_at(self, price: float) -> Ints:
        """Return the best `levels[row]` at this price."""
        levels, passed = np.full(len(self.beliefs), self.first_level), self.prices <= price
        for row, level in zip(self.rows[passed], self.levels[passed], strict=True):
            levels[row] = level
        return levels


def levels_of(arm: Arm) -> Ints:
    """Return the actions in order of cost."""
    return np.argsort(arm.costs, kind="stable")


def trace_path(arm: Arm, beliefs: Floats, discount: float, points: int) -> Path:
    """Trace `beliefs`, and about `points` reachable beliefs that stand in for all others."""
    check_price_range(arm)
    if is_observed(arm):
        is_corner = beliefs.max(axis=1, initial=0) == 1
        rows = np.concatenate([np.eye(arm.n_states), beliefs[~is_corner]])
        query_rows = np.where(
            is_corner, beliefs.argmax(axis=1), arm.n_states + np.cumsum(~is_corner) - 1
        )
        transitions = (rows @ arm.transitions).transpose(1, 0, 2)
        return _path(arm, rows, query_rows, transitions, discount)
    roots = np.concatenate([arm.belief[None], beliefs[:: len(beliefs) // _MAX_ROOTS + 1]])
    graph = cover(new_graph(one_arm(arm, roots, one_block=True)), points)
    n_nodes, blocks = len(graph.nodes), graph.bundle.blocks
    # The beliefs asked about get rows of their own, but nothing leads to them.
    graph, query_rows = with_targets(graph, blocks.to_sparse(beliefs))
    graph = with_nodes(graph, query_rows, keep_mixtures=True)
    interpolate_from_nearest(graph, n_nodes)
    mdp, _ = node_mdp(graph)
    transitions = transition_matrix(mdp)[:, :n_nodes].toarray().reshape(-1, arm.n_actions, n_nodes)
    rows = blocks.to_dense(graph.beliefs.take(graph.nodes))
    return _path(arm, rows, graph.node_of[query_rows], transitions, discount)


def value_operator(transitions: Floats, discount: float) -> Floats:
    """Return the matrix from a policy's rewards to its values (relative ones if undiscounted)."""
    system = np.eye(len(transitions)) - discount * transitions
    if discount == 1:
        system += 1 / len(transitions)
        if np.linalg.svd(system, compute_uv=False)[-1] < _MIN_COUPLING:
            raise PormabError(_SEVERAL_SETS)
    return np.asarray(np.linalg.inv(system), np.float64)


class _Tableau(NamedTuple):
    """The current policy and its values. The nodes are the first rows, to which all rows lead."""

    policy: Ints  # [row]: the level
    rewards: Floats  # [row, level], less a term that is the same for all levels
    spends: Floats  # [row, level], likewise
    # [row, level - 1, node]: how a level's value, less level 0's, responds to a reward at a node.
    responses: Floats
    reward_noise: float  # Smaller differences may be due to rounding.
    spend_noise: float


def _path(
    arm: Arm, beliefs: Floats, query_rows: Ints, transitions: Floats, discount: float
) -> Path:
    """Trace the MDP of `beliefs[row, state]` and `transitions[row, action, node]`."""
    order = levels_of(arm)
    n_rows, n_levels, n_nodes = transitions.shape
    # A constant in all rewards changes no action, but a large one would drown their differences.
    lowest = arm.rewards.min()
    offset = lowest if abs(lowest) > _MAX_REWARD_OFFSET * np.ptp(arm.rewards) else 0.0
    costs, transitions = arm.costs[order], transitions[:, order]
    step_rewards = beliefs @ (arm.rewards[order] - offset).T
    top_level = int(costs.argmax())
    inverse = value_operator(transitions[:n_nodes, top_level], discount)
    differences = discount * (transitions[:, 1:] - transitions[:, :1]).reshape(-1, n_nodes)
    responses = (differences @ inverse).reshape(n_rows, n_levels - 1, n_nodes)
    rewards = step_rewards - step_rewards[:, :1]
    rewards[:, 1:] += responses @ step_rewards[:n_nodes, top_level]
    mixing_rate = 1 - discount or 1 / np.abs(inverse).sum(axis=1).max()
    policy = np.full(n_rows, top_level)
    tableau = _Tableau(
        policy=policy,
        rewards=rewards,
        spends=np.tile(costs, (n_rows, 1)),  # So far, all later spending is the same.
        responses=responses,
        reward_noise=float(np.abs(step_rewards).max() * 1e-12 / mixing_rate),
        spend_noise=float(costs.max() * 1e-12 / mixing_rate),
    )
    max_changes = _MAX_CHANGES * n_rows * n_levels
    prices = np.empty(max_changes)
    rows, levels = np.empty((2, max_changes), dtype=np.int64)
    min_pivot = _MIN_COUPLING if discount == 1 else -np.inf
    count, is_singular = _pivot(tableau, min_pivot, np.empty(n_nodes), prices, rows, levels)
    # A state that stays passive for ever at the average reward ties with its way out at any price.
    advantages = rewards[np.arange(n_rows), policy] - rewards[:, 0]
    ties = (np.abs(advantages) <= tableau.reward_noise) & (costs[policy] > 0)
    if (is_singular and policy.any()) or (discount == 1 and ties.any()):
        raise PormabError(_SEVERAL_SETS)
    if count == max_changes:
        raise PormabError("rounding keeps the arm's policy from settling; lower the discount")
    price_noise = 1e-13 * float(np.abs(step_rewards).max() / (costs.max() or 1))
    return Path(
        beliefs, query_rows, top_level, price_noise, prices[:count], rows[:count], levels[:count]
    )


@bare_kernel
def _pivot(
    tableau: _Tableau, min_pivot: float, change: Floats, prices: Floats, rows: Ints, levels: Ints
) -> tuple[int, bool]:
    """Make one change after another, and record them in `prices`, `rows` and `levels`.

    Returns the number of changes, and whether the last one left the system singular.
    `change[node]` is scratch space.
    """
    policy, rewards, spends, responses, reward_noise, spend_noise = tableau
    n_rows, n_levels = rewards.shape
    n_nodes, price = len(change), -np.inf
    for count in range(len(prices)):
        next_price, row, level = np.inf, -1, 0
        for candidate in range(n_rows):
            current = policy[candidate]
            for other in range(n_levels):
                gain = rewards[candidate, other] - rewards[candidate, current]
                extra = spends[candidate, other] - spends[candidate, current]
                crossing = np.inf
                if extra < -spend_noise:
                    crossing = gain / extra
                elif extra <= spend_noise and gain - max(price, 0.0) * extra > reward_noise:
                    crossing = -np.inf  # It spends the same and earns more, so it is taken now.
                if crossing < next_price:
                    next_price, row, level = crossing, candidate, other
        if row < 0:
            return count, False
        price = max(price, next_price)
        current = policy[row]
        policy[row] = level
        prices[count], rows[count], levels[count] = price, row, level
        if row >= n_nodes:  # Nothing leads to this row, so no other value changes.
            continue

        # One row of the policy's transitions has changed: apply the Sherman-Morrison formula.
        for node in range(n_nodes):
            change[node] = responses[row, level - 1, node] if level else 0.0
            change[node] -= responses[row, current - 1, node] if current else 0.0
        gain = rewards[row, level] - rewards[row, current]
        extra = spends[row, level] - spends[row, current]
        if 1 - change[row] < min_pivot:
            return count + 1, True
        scale = 1 / (1 - change[row])
        for candidate in range(n_rows):
            for other in range(1, n_levels):
                response = responses[candidate, other - 1]
                weight = response[row] * scale
                rewards[candidate, other] += weight * gain
                spends[candidate, other] += weight * extra
                for node in range(n_nodes):
                    response[node] += weight * change[node]
    return len(prices), False
