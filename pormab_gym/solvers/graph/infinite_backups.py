"""Plans without an end: one at each point, improved in place."""

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._jit.threads import CALL_WORK, check_stop
from ..._util.arrays import Ints
from .alpha_vectors import Desk, Plans, add_step, backup_work, points_by_block
from .belief_graph import Graph
from .envelope import dot
from .upper_bound import by_action, node_values

_LEAST_REPEATS = 4  # sweeps between two searches, which are the dear part
_REPEATS_A_STEP = 0.2  # more of them for each discounted step, since values converge more slowly


def at_points(graph: Graph, known: Plans, points: Ints) -> tuple[Plans, float]:
    """The best of the known plans for each point, and the operations taken."""
    points, firsts = points_by_block(graph, points)
    _, rows, work = known.best(graph.bundle.blocks, graph.beliefs, graph.nodes[points])
    spends = known.spends[rows] if len(known.spends) else known.spends
    return Plans(firsts, known.values[rows], spends, known.actions[rows], points), work


def useful(graph: Graph, plans: Plans) -> tuple[Plans, Ints, float]:
    """The plans that are the best at some point, their rows, and the operations taken."""
    _, rows, work = plans.best(graph.bundle.blocks, graph.beliefs, graph.nodes[plans.points])
    rows = np.unique(rows)
    parts = plans.values[rows], plans.spends[:0], plans.actions[rows], plans.points[rows]
    return Plans(np.searchsorted(rows, plans.firsts), *parts), rows, work


def improve(
    graph: Graph, plans: Plans, price: float, discount: float, tolerance: float, most_work: float
) -> float:
    """Back up until a search gains at most `tolerance` at every point. Returns the work done.

    Most sweeps keep each point's action and choices, as in modified policy iteration.
    """
    desk, mdp, blocks, work = Desk.of(graph), graph.mdp, graph.bundle.blocks, 0.0
    actions = mdp.costs.shape[1]
    targets = np.unique(graph.targets_of(plans.points))
    own, scores = graph.blocks_at(plans.points), by_action(mdp)
    order = np.argsort(-plans.points)  # later nodes mostly lie deeper
    each = len(order) * backup_work(graph) * (2 if len(plans.spends) else 1)
    while True:
        few, rows, searching = useful(graph, plans)
        desk.future[targets], chosen, more = few.best(blocks, graph.beliefs, targets)
        desk.choices[targets] = rows[chosen]
        node_values(mdp, desk.future, price, discount, scores)
        chosen = scores[plans.points, :actions].argmax(axis=1)
        searching += more + len(mdp.chances) + 1e5
        repeats = max(int(searching / each), _LEAST_REPEATS + int(_REPEATS_A_STEP / (1 - discount)))
        left, work, first = int(min(repeats, 1 + most_work / each)), work + searching, np.nan
        while left > 0:
            check_stop()
            most = min(left, 1 + int(CALL_WORK / each))
            terms = price, discount, tolerance
            gain, made = _sweeps(desk, plans, order, own, chosen, terms, most)
            first, work = gain if np.isnan(first) else first, work + made * each
            left = left - most if made == most else 0
        if first <= tolerance or work >= most_work:
            return work


@bare_kernel
def _sweeps(
    desk: Desk,
    plans: Plans,
    order: Ints,
    blocks: Ints,
    actions: Ints,
    terms: tuple[float, float, float],
    most: int,
) -> tuple[float, int]:
    """Returns the first sweep's greatest gain, and the sweeps made."""
    (price, discount, tolerance), vector, first = terms, desk.scratch[2], 0.0
    for sweep in range(most):
        gain = 0.0
        for plan in order:
            node, block, action = plans.points[plan], blocks[plan], actions[plan]
            base, target = desk.blocks.firsts[block], desk.nodes[node]
            size = desk.blocks.firsts[block + 1] - base
            for tracked in range(1 + (len(plans.spends) > 0)):
                source = plans.spends if tracked else plans.values
                for place in range(size):
                    vector[place] = 0.0
                factors = 1.0 - tracked, 1.0 if tracked else -price, discount
                add_step(desk, block, node, action, factors, source, vector)
                if not tracked:
                    rise = dot(vector, base, desk.beliefs, target)
                    rise -= dot(source[plan], base, desk.beliefs, target)
                    if not rise >= 0:
                        break
                    gain, plans.actions[plan] = max(gain, rise), action
                for place in range(size):
                    source[plan, place] = vector[place]
        first = first if sweep else gain
        if gain <= tolerance:
            return first, sweep + 1
    return first, most
