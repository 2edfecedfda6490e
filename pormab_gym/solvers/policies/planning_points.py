"""The price and the beliefs that planners plan with."""

import functools

from ..._jit.threads import each
from ..._util.errors import check_real
from ...model.problem import Problem
from ..cache import once_per_problem
from ..dual.lagrangian import first_search
from ..graph.belief_graph import Graph
from ..graph.growth import cover
from ..graph.upper_bound import backward_induction
from ..horizon import Horizon
from ..prices import charges_at, costs_by_arm
from .backups import Outlook, planning_stages
from .simulated_points import can_rehearse, rehearsed

MANY_TYPES = 300  # beyond this many groups of arms, planners save time and memory
_COVER_WORK = 1e5  # about what filling one bundle's graph out takes, in arm steps
_TRUSTED = 0.02  # of the gain; if plans fall further short of their graphs, they are rehearsed
# That is judged over so many steps, and below the price, at which a plan may match by not spending.
_TRIAL_STEPS, _CHEAPER = 200, 0.9


@once_per_problem("planning")
def outlook(problem: Problem) -> Outlook:
    found = first_search(problem)

    def filled(index: int) -> Graph:
        graph, points = found.small_graphs[index], found.planning_points[index]
        enough = len(graph.nodes) >= len(graph.bundle.blocks.block_of) + points
        return graph if enough else cover(graph, points)

    graphs = each(filled, range(len(found.small_graphs)), _COVER_WORK * len(found.small_graphs))
    price, gain = float(found.proof.prices[0]), max(found.proof.gain, 0.0)
    step_gain = gain / problem.n_arms / found.horizon.length
    view = Outlook(price, step_gain, gain, found.max_spend, found.groups, graphs)
    if gain > 2 * found.proof.margin.constant and can_rehearse(problem, view):
        horizon = Horizon(problem.discount, min(len(found.horizon.weights), _TRIAL_STEPS))
        gaps = each(
            functools.partial(_gap, problem, view, horizon), graphs, _COVER_WORK * len(graphs)
        )
        if sum(gaps) > _TRUSTED * gain * horizon.length / found.horizon.length:
            return rehearsed(problem, view)
    return view


def _gap(problem: Problem, view: Outlook, horizon: Horizon, graph: Graph) -> float:
    """Between a graph's value and that of its plans."""
    prices, passes = horizon.constant(_CHEAPER * view.price), planning_stages(problem, view, graph)
    charges = charges_at(prices, costs_by_arm(graph.bundle.tables))
    passes.advance(charges)
    lower = passes.vectors().best(graph.bundle.blocks, graph.beliefs, graph.roots)[0]
    upper = backward_induction(graph.mdp, charges, horizon.discount).start_values[graph.roots]
    return float(((upper - lower) * graph.bundle.root_weights).sum())


def has_many_types(problem: Problem) -> bool:
    return bool(outlook(problem).groups.group_of.max() >= MANY_TYPES)


def price_or_best(problem: Problem, price: float | None) -> float:
    """A planner's `price` option, which defaults to the outlook's."""
    return outlook(problem).price if price is None else check_real("price", price, 0)
