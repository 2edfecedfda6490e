"""One arm's value with so many steps left, as a few alpha vectors: a backward pass over plans."""

import numpy as np

from ...arrays import Floats, Ints
from ...compiled import kernel
from ...model.arm import Arm
from ...model.tables import Tables
from .envelope import best_vectors, dot, prune
from .graph import Graph, copy_rows
from .lower import Plans, action_vectors, backups, empty_plans, search_period

_MOST_VECTORS = 48  # in one set, beside one a state: it caps the time of a look-up
_CHECK_PERIOD = 8  # backups between looks at whether the values have converged
_CONVERGED = 0.1  # the share of the tolerance by which they may then still differ


def sets_by_stage(
    arm: Arm,
    graph: Graph,
    prices: Floats,
    discount: float,
    stages: Ints,
    tolerance: float,
    by_action: bool = True,
    lean: bool = False,
    noise: float = 0.0,
) -> list[list[Floats]]:
    """`[stage][action]`: the vectors that add more than `tolerance`, as `[vector, state]`.

    Args:
        prices: `[step]`. They may vary only if the stages are consecutive.
        stages: counts of the steps left, rising.
        by_action: a set for each first action, whose own cost is not charged. Otherwise one set.
        lean: for one set at consecutive stages: keep any number of vectors, and back up only
            those. On a large graph that is much quicker.
        noise: a share of the values' size that is added to `tolerance`.
    """
    start = arm.tables, graph, empty_plans(graph, spends=False), graph.beliefs[graph.nodes]
    width = arm.n_actions if by_action else 1
    sets = _backward(*start, prices, discount, stages, tolerance, by_action, lean, noise)
    return [sets[first : first + width] for first in range(0, len(sets), width)]


@kernel
def _backward(
    tables: Tables,
    graph: Graph,
    plans: Plans,
    beliefs: Floats,
    prices: Floats,
    discount: float,
    stages: Ints,
    tolerance: float,
    by_action: bool,
    lean: bool,
    noise: float,
) -> list[Floats]:
    nodes, states = plans.values.shape
    before, nothing = np.empty(nodes), np.empty((0, 0, 0))
    sets, limit = [beliefs for _ in range(0)], nodes if lean else _MOST_VECTORS + states
    steps, converged, chosen = 0, False, False  # `chosen`: each target has its best plan already
    for stage in stages:
        # An action's values have one step of their own in front of the plans.
        while steps < stage - by_action and not converged:
            more, end = min(_CHECK_PERIOD, stage - by_action - steps), len(prices) - steps
            for node in range(nodes):
                before[node] = dot(plans.values, node, beliefs, node)
            period = 0 if chosen and more == 1 else search_period(graph)
            ahead = prices[end - more : end]
            backups(tables, graph, plans, ahead, discount, period, nothing, before)
            steps, chosen, least, most = steps + more, False, np.inf, -np.inf
            for node in range(nodes):
                change = dot(plans.values, node, beliefs, node) - before[node]
                least, most = min(least, change), max(most, change)
            # Adding the same to every value changes no decision.
            allowed = _CONVERGED * tolerance + 1e-11 * abs(most)
            converged = more == _CHECK_PERIOD and most - least <= allowed
        found = plans.values.reshape((1, nodes, states))
        if by_action:
            found = action_vectors(tables, graph, plans, discount)
        for action in range(len(found)):
            vectors = found[action]
            rows = prune(vectors, beliefs, tolerance + noise * abs(vectors[0, 0]), limit)
            sets.append(np.empty((len(rows), states)))
            for index, row in enumerate(rows):
                copy_rows(vectors[row:], sets[-1][index:], 1)
        if lean:
            best_vectors(sets[-1], graph.beliefs, plans.future, plans.choices)
            copy_rows(sets[-1], plans.values, len(sets[-1]))
        chosen = by_action or lean
    return sets
