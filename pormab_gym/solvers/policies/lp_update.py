"""Per-step prices, corrected for the beliefs that an episode really meets.

The plan is the softened per-step relaxation. Around it, the relaxation's value is a quadratic in
the *excess demand*: by how much the arms, as they are and with the actions under consideration,
would overspend in each of the next few steps at the planned prices. Its curvature is the inverse
of the dual's Hessian, so its slope is one Newton step on those prices: the linear programme
solved again, to second order. The action maximises the planned values less that quadratic,
within the budget, by Frank-Wolfe steps whose inner problem is the knapsack.

A rehearsed outlook has no graph to trust for that quadratic, so the rehearsal's prices stand.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit.decorators import kernel, leaf
from ..._jit.threads import check_stop, each, over_rows
from ..._util.arrays import Floats, Ints, Keys
from ...model.budget import Budget, capped, first_steps
from ...model.problem import Problem, tables_at
from ...model.random_streams import shuffle, substream
from ...model.tables import ACTIONS, Tables
from ..allocation.allocator import allocate, constraints_at, usable_budget
from ..allocation.knapsack import capacity, cost_table, solve
from ..cache import once_per_problem
from ..dual.coarse_dual import CoarseDual
from ..dual.lbfgs import PriceOptimiser
from ..graph.alpha_vectors import AlphaVectors, points_by_block
from ..graph.belief_graph import Graph, Mdp, nearest_node_vectors, node_mdp, transition_matrix
from ..graph.occupancy import finite_occupancy
from ..graph.smoothing import smoothed_policy, softmax
from ..graph.upper_bound import backward_induction
from ..horizon import Horizon
from ..prices import charges_at, costs_by_arm
from .backups import StepValues, step_values
from .planning_points import outlook
from .vector_table import VectorTable, table_of_plans

_ROUNDS = 6  # of Frank-Wolfe, at most
# Partial solutions an arm for the first knapsack. The others give only a direction, and get one.
_FIRST_SEARCH, _SPARE_ARMS = 20, 100
_MOST_ENTRIES = 60_000_000  # in `Repricing.effects`
# Chance moves the clearing price, the less the more arms there are, and that blurs the arms'
# choices. The power was tuned on instance and episode seed 1.
_BLUR_POWER = 0.4
_WARM_START = 4  # a first search at this many times the temperature is smoother, and gets near
_PASSES, _PRICE_WORK = 400, 6e8  # the most for each search, and their operations
_CLOSE = 1e-6  # of the gain: what further passes must add
_SURE = 1e-4  # a node whose other actions have less weight adds no curvature
_LEAST_CURVATURE = 0.1  # in budgets a price: keeps a correction within the size of the prices

_Arrays = tuple[Floats, NDArray[np.float32], Floats, Floats, Ints, Floats, Floats]


class Repricing(NamedTuple):
    values: StepValues
    nearest: VectorTable | None  # finds each arm's nearest node; the nodes are numbered as its rows
    # [step, node, action, window]: the spend that follows the action, in coordinates in which the
    # quadratic is half the squared length.
    effects: NDArray[np.float32]
    targets: Floats  # [step, window]: the planned total of those coordinates


def planned_prices(problem: Problem, softness: float) -> tuple[Floats, float]:
    """The plan's `prices[step]`, and its temperature, which is 0 if there is nothing to price.

    A rehearsal gives only the last steps' prices.
    """
    view, horizon = outlook(problem), Horizon.of(problem)
    temperature = softness * view.step_gain * problem.n_arms**-_BLUR_POWER
    if len(view.rehearsed):
        return view.rehearsed, temperature
    budget, prices = _budget(problem), horizon.constant(view.price)
    if not (temperature > 0 and np.max(budget) > 0 and np.min(budget) < view.dearest):
        return prices, 0.0
    flat = CoarseDual(view.graphs, horizon)
    unit = max(view.price, temperature * problem.n_arms / view.dearest)
    descent = PriceOptimiser(horizon, budget, view.dearest, unit)
    passes = int(np.clip(_PRICE_WORK / flat.pass_work, 6, _PASSES))
    for warmth in (_WARM_START * temperature, temperature):
        soft = functools.partial(flat.evaluate, smoothing=softmax(warmth))
        prices = descent.minimise(soft, prices, _CLOSE * view.gain, passes, 1.0).prices
    return prices, temperature


def _budget(problem: Problem) -> Budget:
    steps = Horizon.of(problem).steps
    return capped(first_steps(usable_budget(problem), steps), outlook(problem).dearest)


@once_per_problem("planning")
def plan_repricing(problem: Problem, window: int, softness: float, soft_values: bool) -> Repricing:
    """With `soft_values`, actions are valued as the softened plan values them."""
    view, horizon = outlook(problem), Horizon.of(problem)
    graphs, (prices, temperature) = view.graphs, planned_prices(problem, softness)
    values = step_values(problem, view, prices, softmax(temperature * soft_values))
    if len(view.rehearsed):
        return Repricing(values, None, np.zeros(0, np.float32), np.zeros((0, 0)))
    nodes, width = sum(len(g.nodes) for g in graphs), max(g.mdp.n_actions for g in graphs)
    window = min(window, len(prices) - 1, _MOST_ENTRIES // (len(prices) * nodes * width))
    window = window if temperature > 0 else 0
    centres = list(map(_centres, graphs))
    nearest = table_of_plans(problem, view.groups, graphs, lambda index: [centres[index]])
    effects = np.zeros((len(prices), nodes, width, window), np.float32)
    targets = np.zeros((len(prices), 0))
    if window > 0:
        ends = np.cumsum([len(graph.nodes) for graph in graphs])

        def follow_plan(index: int) -> tuple[Floats, Floats]:
            order, (mdp, start) = centres[index].points, node_mdp(graphs[index])
            own = effects[:, ends[index] - len(order) : ends[index], : mdp.n_actions]
            costs = costs_by_arm(graphs[index].bundle.tables)
            return _later_spends(
                mdp, costs, start, prices, horizon.discount, temperature, order, own
            )

        parts = each(follow_plan, range(len(graphs)), effects.size)
        planned, curvatures = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        floor = _LEAST_CURVATURE * np.mean(_budget(problem)) / max(prices.mean(), 1e-300)
        targets = _whiten(effects, planned, curvatures, prices, horizon.discount, floor)
    return Repricing(values, nearest, effects, targets)


def _centres(graph: Graph) -> AlphaVectors:
    """Vectors of which the best at a belief marks its nearest node."""
    points, firsts = points_by_block(graph, np.arange(len(graph.nodes)))
    vectors = nearest_node_vectors(graph)[points]
    return AlphaVectors(firsts, vectors, vectors[:0], points[:0], points)


def _later_spends(
    mdp: Mdp,
    costs: Floats,
    start: Floats,
    prices: Floats,
    discount: float,
    temperature: float,
    order: Ints,
    out: NDArray[np.float32],
) -> tuple[Floats, Floats]:
    """Fill `out[step, node in order, action, lag]` with the plan's discounted later spends.

    Returns their planned totals `[step, lag]`, and how each step's choices move with its own and
    the later prices: the curvature `[step, 1 + lag, 1 + lag]`.
    """
    steps, nodes, actions, window = out.shape
    soft, moves = softmax(temperature), discount * transition_matrix(mdp)
    values = backward_induction(mdp, charges_at(prices, costs), discount, soft).q_values
    arms = finite_occupancy(mdp, start, values, 1.0, soft, np.arange(steps)).at_nodes
    planned, curvatures = np.zeros((steps, window)), np.zeros((steps, window + 1, window + 1))
    following, spends = np.zeros((nodes, window + 1)), np.empty((nodes, actions, window + 1))
    spends[..., 0] = costs[mdp.arm_of]
    for step in range(steps - 1, -1, -1):
        check_stop()
        spends[..., 1:] = (moves @ following[:, :-1]).reshape(nodes, actions, window)
        policy = smoothed_policy(values[step, :, :actions], soft)
        following, out[step] = np.einsum("na,nak->nk", policy, spends), spends[order, :, 1:]
        planned[step] = np.einsum("n,nk->k", arms[step], following[:, 1:])
        # The covariance of the spends that a node's choices lead to.
        tied = np.flatnonzero((policy.max(axis=1) < 1 - _SURE) & (arms[step] > 0))
        roots = np.sqrt(arms[step, tied, None] * policy[tied])[..., None]
        centred = ((spends[tied] - following[tied, None]) * roots).reshape(-1, window + 1)
        curvatures[step] = centred.T @ centred / temperature
    return planned, curvatures


def _whiten(
    effects: NDArray[np.float32],
    planned: Floats,
    curvatures: Floats,
    prices: Floats,
    discount: float,
    floor: float,
) -> Floats:
    """Change `effects` to the quadratic's own coordinates, and return `planned` in them."""
    steps, window = planned.shape
    hessian, targets = np.zeros((window, window)), np.zeros((steps, window))
    for step in range(steps - 1, -1, -1):  # `hessian` is that of the steps after this one
        # A step with budget to spare has no price to correct.
        priced = np.flatnonzero(prices[step + 1 : step + 1 + window] > 0)
        scales, axes = np.linalg.eigh(hessian[np.ix_(priced, priced)])
        whiten = np.zeros((window, window))
        whiten[priced, : len(priced)] = axes / np.sqrt(np.maximum(scales, floor))
        effects[step] = (effects[step].reshape(-1, window) @ whiten).reshape(effects.shape[1:])
        targets[step] = planned[step] @ whiten
        earlier = curvatures[step].copy()
        earlier[1:, 1:] += hessian
        hessian = discount * earlier[:window, :window]
    return targets


def repriced_actions(
    problem: Problem, plan: Repricing, beliefs: Floats, step: int, keys: Keys
) -> Ints:
    """`[episode, arm]`."""
    values = plan.values.table.at(beliefs, step)
    if plan.nearest is None or plan.targets.shape[1] == 0:
        return allocate(values, constraints_at(problem, step), keys)
    own = min(step, len(plan.targets) - 1)  # later steps are too far discounted to matter
    nodes = plan.nearest.best_rows(beliefs)
    actions = np.empty(nodes.shape, dtype=np.int64)
    scales = plan.values.table.scales[problem.type_of]
    tables = tables_at(problem, step)
    run = functools.partial(_climb, tables, plan.effects[own], scales, plan.targets[own])
    over_rows(run, values, nodes, keys, actions, work=15 * actions.size)
    return actions


@kernel
def _climb(
    tables: Tables,
    effects: NDArray[np.float32],
    scales: Floats,
    target: Floats,
    values: Floats,
    nodes: Ints,
    keys: Keys,
    actions: Ints,
) -> None:
    arms, width = values.shape[1:]
    costs, corrected = cost_table(tables, width), np.full((arms, width), -np.inf)
    wanted, order = np.empty(arms, np.int64), np.empty((3, arms), np.int64)
    excess, moved = np.empty(len(target)), np.empty(len(target))
    for episode, key in enumerate(keys):
        value, node, chosen = values[episode], nodes[episode], actions[episode]
        solve(tables, costs, value, key, _FIRST_SEARCH * (arms + _SPARE_ARMS), chosen)
        for turn in range(_ROUNDS):
            for axis in range(len(target)):
                excess[axis] = -target[axis]
            for arm in range(arms):
                for axis in range(len(target)):
                    excess[axis] += scales[arm] * effects[node[arm], chosen[arm], axis]
            for arm, arm_type in enumerate(tables.type_of):
                for action in range(tables.layout[arm_type, ACTIONS]):
                    total = 0.0
                    for axis in range(len(target)):
                        total += excess[axis] * effects[node[arm], action, axis]
                    corrected[arm, action] = value[arm, action] - scales[arm] * total
            solve(tables, costs, corrected, key, arms + _SPARE_ARMS, wanted)
            shuffle(substream(key, -2 - turn), order[0])
            arrays = costs, effects, scales, value, node, excess, moved
            if not _step_towards(tables, arrays, wanted, order, chosen):
                break


@leaf
def _step_towards(tables: Tables, arrays: _Arrays, wanted: Ints, order: Ints, chosen: Ints) -> bool:
    """Change arms from `chosen` to `wanted` one by one, within the budget, as far as is best."""
    costs, effects, scales, value, node, excess, moved = arrays
    shuffled, queue, path = order[0], order[1], order[2]
    left, rises, falls = capacity(tables), 0, len(chosen)
    for arm in shuffled:  # dearer changes go to the front of the queue, the others to the back
        cost = costs[tables.type_of[arm]]
        left -= cost[chosen[arm]]
        if cost[wanted[arm]] > cost[chosen[arm]]:
            queue[rises], rises = arm, rises + 1
        elif wanted[arm] != chosen[arm]:
            falls -= 1
            queue[falls] = arm
    for axis in range(len(excess)):
        moved[axis] = excess[axis]
    rise, length, gain, best, best_length = 0, 0, 0.0, 0.0, 0
    while rise < rises or falls < len(chosen):
        arm = queue[min(rise, len(chosen) - 1)]
        cost = costs[tables.type_of[arm]]
        if rise < rises and cost[wanted[arm]] - cost[chosen[arm]] <= left:
            rise += 1
        elif falls < len(chosen):
            arm, falls = queue[falls], falls + 1
            cost = costs[tables.type_of[arm]]
        else:
            break
        left -= cost[wanted[arm]] - cost[chosen[arm]]
        gain += value[arm, wanted[arm]] - value[arm, chosen[arm]]
        for axis in range(len(excess)):
            own = effects[node[arm]]
            change = scales[arm] * (own[wanted[arm], axis] - own[chosen[arm], axis])
            gain -= change * (moved[axis] + change / 2)
            moved[axis] += change
        path[length], length = arm, length + 1
        if gain > best:
            best, best_length = gain, length
    for arm in path[:best_length]:
        chosen[arm] = wanted[arm]
    return best_length > 0
