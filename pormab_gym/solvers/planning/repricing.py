"""Per-step prices, corrected for the beliefs that an episode really meets.

The plan is the softened per-step relaxation. Around it, the relaxation's value is a quadratic in
the *excess demand*: by how much the arms, as they are and with the actions under consideration,
would overspend in each of the next few steps at the planned prices. Its curvature is the inverse
of the dual's Hessian, so its slope is one Newton step on those prices: the linear programme
solved again, to second order. The action maximises the planned values less that quadratic,
within the budget, by Frank-Wolfe steps whose inner problem is the knapsack.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints, Keys
from ...compiled import kernel, leaf
from ...model.luck import branch, shuffle
from ...model.problem import Problem
from ...model.tables import ACTIONS, Tables
from ...threads import over_rows
from ..allocation.knapsack import capacity, choose_actions, cost_table, solve, usable_budget
from ..arm.graph import Graph, backup, interpolate, is_observed, nearest_node_vectors
from ..arm.stages import sets_by_stage
from ..arm.upper import action_scores, backward_induction, occupancy_by_step
from ..bounds.lagrangian import standard_one_price
from ..bounds.relaxation import MANY_TYPES, Relaxation
from ..bounds.step_prices import smoothed_prices
from ..cache import once_per_problem
from .action_values import PASS_WORK, SLACK, planning_graphs, step_gain
from .vector_table import VectorTable, tabulate

_ROUNDS = 6  # of Frank-Wolfe, at most
_MOST_ENTRIES = 100_000_000  # in `Repricing.effects`
# Chance moves the clearing price, the less the more arms there are, and that blurs the arms'
# choices. The power was tuned on instance and episode seed 1.
_BLUR_POWER = 0.4
_WARM_START = 4  # a first search at this many times the temperature is smoother, and gets near
_PASSES, _PASSES_OF_MANY, _CLOSE = 400, 20, 1e-6  # for each search; the last is a share of the gain
_LEAST_CURVATURE = 0.1  # in budgets a price: keeps a correction within the size of the prices

_Arrays = tuple[Floats, NDArray[np.float32], Floats, Ints, Floats, Floats]


class Repricing(NamedTuple):
    prices: Floats  # [step]
    values: VectorTable  # one stage a step
    nearest: VectorTable  # finds each arm's nearest node
    firsts: Ints  # [type]: where its nodes start in `effects`
    # [step, node, action, 1 + window]: what softening adds to the action's value, then the spend
    # that follows it, in coordinates in which the quadratic is half the squared length.
    effects: NDArray[np.float32]
    targets: Floats  # [step, window]: the planned total of those coordinates


@once_per_problem
def plan_repricing(problem: Problem, window: int, softness: float, soft_values: bool) -> Repricing:
    """With `soft_values`, actions are valued as the softened plan values them."""
    relaxation = standard_one_price(problem).fork(planning_graphs(problem))
    solvers, gain = relaxation.solvers, step_gain(problem)
    relaxation.budget = min(relaxation.budget, usable_budget(problem))
    temperature = softness * gain * problem.n_arms**-_BLUR_POWER
    prices = relaxation.horizon.constant(relaxation.prices[0])
    sizes = [len(solver.graph.nodes) for solver in solvers]
    shape = (len(prices), sum(sizes), max(solver.arm.n_actions for solver in solvers))
    window = min(window, len(prices) - 1, _MOST_ENTRIES // int(np.prod(shape)) - 1)
    if temperature > 0 and 0 < relaxation.budget < relaxation.dearest:
        close = _CLOSE * relaxation.gain
        passes = _PASSES_OF_MANY if len(solvers) > MANY_TYPES else _PASSES
        for warmth in (_WARM_START * temperature, temperature):
            prices = smoothed_prices(relaxation, prices, warmth, close, passes)[0]
    else:
        window = 0
    stages = np.arange(1, len(prices) + 1)

    def sets_of(arm_type: int) -> list[list[Floats]]:
        arm, graph = solvers[arm_type].arm, solvers[arm_type].graph
        tolerance = SLACK * gain * (1e-9 if is_observed(arm) else 1)
        return sets_by_stage(arm, graph, prices, problem.discount, stages, tolerance)

    unplanned = problem.horizon - len(prices)  # steps that are too far discounted to matter
    values = tabulate(problem, sets_of, stages + unplanned, PASS_WORK * len(solvers))
    nearest = tabulate(problem, lambda arm_type: [[nearest_node_vectors(solvers[arm_type].graph)]])
    firsts = np.cumsum([0, *sizes[:-1]])
    effects, targets = np.zeros((len(prices), 0, 0, 0), np.float32), np.zeros((len(prices), 0))
    if window > 0:
        effects = np.zeros((*shape, 1 + window), np.float32)
        targets = _fill_effects(relaxation, prices, temperature, firsts, effects)
        effects[..., 0] *= soft_values
    return Repricing(prices, values, nearest, firsts, effects, targets)


def _fill_effects(
    relaxation: Relaxation,
    prices: Floats,
    temperature: float,
    firsts: Ints,
    effects: NDArray[np.float32],
) -> Floats:
    """Fill `Repricing.effects`, and return `Repricing.targets`."""
    steps, window, discount = len(prices), effects.shape[3] - 1, relaxation.horizon.discount
    planned, curvatures = np.zeros((steps, window)), np.zeros((steps, window + 1, window + 1))
    for solver, count, first in zip(relaxation.solvers, relaxation.counts, firsts, strict=True):
        graph = solver.graph
        soft, policy = backward_induction(graph, prices, discount, temperature)
        occupancy = policy.copy()
        occupancy_by_step(graph, count * solver.start, occupancy, 1.0)
        spends = _later_spends(graph, policy, discount, window)
        planned += np.einsum("tna,tnak->tk", occupancy, spends[..., 1:])
        # How a step's choices move with the prices: the covariance of the spends that they lead to.
        centred = spends - np.einsum("tna,tnak->tnk", policy, spends)[:, :, None]
        centred = (centred * np.sqrt(occupancy)[..., None]).reshape(steps, -1, window + 1)
        curvatures += centred.transpose(0, 2, 1) @ centred / temperature
        own = effects[:, first : first + len(graph.nodes), : len(graph.costs)]
        own[..., 1:] = spends[..., 1:]
        added = soft - backward_induction(graph, prices, discount, 0.0)[0]
        scores = np.empty(policy.shape[1:])
        for step in range(steps):
            action_scores(graph, added[step + 1], discount, scores)
            own[step, ..., 0] = scores - graph.rewards - (scores - graph.rewards)[:, :1]
    hessian, targets = np.zeros((window, window)), np.zeros((steps, window))
    for step in range(steps - 1, -1, -1):  # `hessian` is that of the steps after this one
        # A step with budget to spare has no price to correct.
        priced = np.flatnonzero(prices[step + 1 : step + 1 + window] > 0)
        scales, axes = np.linalg.eigh(hessian[np.ix_(priced, priced)])
        floor = _LEAST_CURVATURE * relaxation.budget / max(prices.mean(), 1e-300)
        whiten = np.zeros((window, window))
        whiten[priced, : len(priced)] = axes / np.sqrt(np.maximum(scales, floor))
        effects[step, ..., 1:] = effects[step, ..., 1:] @ whiten
        targets[step] = planned[step] @ whiten
        earlier = curvatures[step].copy()
        earlier[1:, 1:] += hessian
        hessian = discount * earlier[:window, :window]
    return targets


@kernel
def _later_spends(graph: Graph, policy: Floats, discount: float, window: int) -> Floats:
    """`[step, node, action, lag]`: the discounted spend `lag` steps on, under `policy`."""
    steps, nodes, actions = policy.shape
    spends = np.zeros((steps, nodes, actions, window + 1))
    following, future = np.zeros((window + 1, nodes)), np.empty(len(graph.beliefs))
    for step in range(steps - 1, -1, -1):
        for lag in range(window, -1, -1):
            if lag:
                interpolate(graph, following[lag - 1], future)
            for node in range(nodes):
                following[lag, node] = 0.0
                for action in range(actions):
                    spend = graph.costs[action]
                    if lag:
                        spend = backup(graph, future, discount, node, action)
                        spend -= graph.rewards[node, action]
                    spends[step, node, action, lag] = spend
                    following[lag, node] += policy[step, node, action] * spend
    return spends


def repriced_actions(
    problem: Problem, plan: Repricing, beliefs: Floats, step: int, keys: Keys
) -> Ints:
    """`[episode, arm]`."""
    step = min(step, len(plan.prices) - 1)  # later steps are too far discounted to matter
    values = plan.values.at(beliefs, step)
    if plan.targets.shape[1] == 0:
        return choose_actions(problem, values, keys)
    nodes = plan.nearest.best_rows(beliefs) + plan.firsts[problem.type_of]
    actions = np.empty(nodes.shape, dtype=np.int64)
    run = functools.partial(_climb, problem.tables, plan.effects[step], plan.targets[step])
    over_rows(run, values, nodes, keys, actions, work=15 * actions.size)
    return actions


@kernel
def _climb(
    tables: Tables,
    effects: NDArray[np.float32],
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
        for arm, arm_type in enumerate(tables.type_of):
            for action in range(tables.layout[arm_type, ACTIONS]):
                value[arm, action] += effects[node[arm], action, 0]
        solve(tables, costs, value, key, chosen)
        for turn in range(_ROUNDS):
            for axis in range(len(target)):
                excess[axis] = -target[axis]
            for arm in range(arms):
                for axis in range(len(target)):
                    excess[axis] += effects[node[arm], chosen[arm], 1 + axis]
            for arm, arm_type in enumerate(tables.type_of):
                for action in range(tables.layout[arm_type, ACTIONS]):
                    total = value[arm, action]
                    for axis in range(len(target)):
                        total -= excess[axis] * effects[node[arm], action, 1 + axis]
                    corrected[arm, action] = total
            solve(tables, costs, corrected, key, wanted)
            shuffle(branch(key, -2 - turn), order[0])
            arrays = costs, effects, value, node, excess, moved
            if not _step_towards(tables, arrays, wanted, order, chosen):
                break


@leaf
def _step_towards(tables: Tables, arrays: _Arrays, wanted: Ints, order: Ints, chosen: Ints) -> bool:
    """Change arms from `chosen` to `wanted` one by one, within the budget, as far as is best."""
    costs, effects, value, node, excess, moved = arrays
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
            change = effects[node[arm], wanted[arm], 1 + axis]
            change -= effects[node[arm], chosen[arm], 1 + axis]
            gain -= change * (moved[axis] + change / 2)
            moved[axis] += change
        path[length], length = arm, length + 1
        if gain > best:
            best, best_length = gain, length
    for arm in path[:best_length]:
        chosen[arm] = wanted[arm]
    return best_length > 0
