"""The lower side of the per-step bound: a real policy that keeps each step's budget on average.

Arms are kept in groups, one a node of their belief graph, and the distribution of the hidden
state in each group is followed exactly. A group draws its action by a softmax; after the signal,
it joins the group of the nearest node and forgets the rest. An arm can do all this alone, so the
reward is a real policy's value. Where a step would overspend on average, a share of the arms is
made passive.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ...arrays import Floats
from ...compiled import kernel
from ...model.dynamics import propagate
from ...model.tables import ACTIONS, Tables, expected_reward, shape_of
from ..arm.envelope import best_vectors
from ..arm.graph import nearest_node_vectors
from ..arm.solver import ArmSolver
from ..arm.stages import sets_by_stage
from ..arm.upper import SOFTMAX_REACH, action_scores, backward_induction
from .relaxation import Relaxation

_STEP_SHARE = 0.1  # about what one step of all groups costs, in passes over the graphs
_MOST_REACHES, _REACH_GROWTH = 30, 4  # to enclose the clearing price: 18 orders of magnitude
_PRICE_ACCURACY = 1e-7  # in temperatures, and so about the share of the spend that it leaves wrong

# Fills scores[group, action] of one arm type, for a step and mass[group, state].
Scorer = Callable[[int, Floats, Floats], None]


def value_at_clearing_prices(
    relaxation: Relaxation, prices: Floats, temperature: float, tolerance: float
) -> float:
    """Act on point-based values at each group's own belief, at a price that meets the budget.

    The values are good to about `tolerance` a step.
    """
    discount, stages = relaxation.horizon.discount, np.arange(len(prices))

    def prepare(solver: ArmSolver) -> Scorer:
        arm, graph = solver.arm, solver.graph
        sets = sets_by_stage(arm, graph, prices, discount, stages, tolerance, False, lean=True)
        return lambda step, mass, out: _score(arm.tables, sets[-1 - step][0], discount, mass, out)

    return _follow(relaxation, prices, temperature, prepare, clear=True)


def value_at_planned_prices(relaxation: Relaxation, prices: Floats, temperature: float) -> float:
    """Act as the graphs' own softmax policy does. This is better where clearing is unstable."""
    discount = relaxation.horizon.discount

    def prepare(solver: ArmSolver) -> Scorer:
        values = backward_induction(solver.graph, prices, discount, temperature)[0]
        return lambda step, _, out: action_scores(solver.graph, values[step + 1], discount, out)

    return _follow(relaxation, prices, temperature, prepare, clear=False)


def _follow(
    relaxation: Relaxation,
    prices: Floats,
    temperature: float,
    prepare: Callable[[ArmSolver], Scorer],
    clear: bool,
) -> float:
    solvers = relaxation.solvers
    ends = np.cumsum([len(solver.graph.nodes) for solver in solvers])
    width = max(solver.arm.n_actions for solver in solvers)
    scores, costs = np.full((ends[-1], width), -np.inf), np.zeros((ends[-1], width))
    mass = np.zeros((ends[-1], max(solver.arm.n_states for solver in solvers)))
    rows, centres = {}, {}
    for solver, count, end in zip(solvers, relaxation.counts, ends, strict=True):
        arm, first = solver.arm, end - len(solver.graph.nodes)
        rows[solver], centres[solver] = slice(first, end), nearest_node_vectors(solver.graph)
        costs[first:end, : arm.n_actions] = arm.costs
        mass[first + solver.roots[0], : arm.n_states] = count * arm.belief
    scorers = dict(zip(solvers, relaxation.each(prepare), strict=True))
    total, step, policy = 0.0, 0, scores

    def score(solver: ArmSolver) -> None:
        scorers[solver](step, mass[rows[solver]], scores[rows[solver]])

    def move(solver: ArmSolver) -> float:
        return _move(solver.arm.tables, centres[solver], policy[rows[solver]], mass[rows[solver]])

    for step, price in enumerate(prices):
        relaxation.each(score, share=_STEP_SHARE)
        arms, budget = mass.sum(axis=1), relaxation.budget
        policy = _affordable(scores, costs, arms, budget, price, temperature, clear)
        total += relaxation.horizon.discount**step * sum(relaxation.each(move, share=_STEP_SHARE))
    return total


def _affordable(
    scores: Floats,
    costs: Floats,
    arms: Floats,
    budget: float,
    price: float,
    temperature: float,
    clear: bool,
) -> Floats:
    """`policy[node, action]` under which `arms[node]` spend at most `budget` on average."""
    policy = np.zeros(scores.shape)

    def excess(price: float) -> float:
        return _softmax(scores, costs, arms, price, temperature, policy) - budget

    over = excess(price)
    if clear and over != 0 and costs.any():
        reach = np.sign(over) * temperature / costs.max()
        near = far = price
        for _ in range(_MOST_REACHES):
            near, far, reach = far, max(far + reach, 0.0), _REACH_GROWTH * reach
            if excess(far) * np.sign(over) <= 0:
                close = _PRICE_ACCURACY * temperature / costs.max()
                far = brentq(excess, near, far, xtol=close, disp=False)
                break
            if far == 0:
                break
        over = excess(far)
    if over > 0:
        kept = np.where(costs > 0, policy * (budget / (budget + over)), policy)
        kept[:, 0] += (policy - kept).sum(axis=1)
        return kept
    return policy


@kernel
def _softmax(
    scores: Floats, costs: Floats, arms: Floats, price: float, temperature: float, policy: Floats
) -> float:
    """Fill `policy` where there are arms, and return what they spend."""
    spend, actions = 0.0, scores.shape[1]
    for node in range(len(arms)):
        if arms[node] > 0:
            best, total = -np.inf, 0.0
            for action in range(actions):
                best = max(best, scores[node, action] - price * costs[node, action])
            for action in range(actions):
                behind = (best - (scores[node, action] - price * costs[node, action])) / temperature
                policy[node, action] = np.exp(-behind) if behind < SOFTMAX_REACH else 0.0
                total += policy[node, action]
            for action in range(actions):
                policy[node, action] /= total
                spend += arms[node] * policy[node, action] * costs[node, action]
    return spend


@kernel
def _successors(tables: Tables, mass: Floats, shares: Floats, states: int) -> Floats:
    """`mass[group] @ K[action, signal]`, for each pair with a positive `shares[group, action]`."""
    shape, count = shape_of(tables, 0), 0
    out = np.empty(((shares > 0).sum() * shape.signals, states))
    for group in range(len(mass)):
        for action in range(tables.layout[0, ACTIONS]):
            if shares[group, action] > 0:
                for signal in range(shape.signals):
                    propagate(tables.numbers, shape, action, signal, mass[group], out[count])
                    count += 1
    return out[:count]


@kernel
def _score(tables: Tables, vectors: Floats, discount: float, mass: Floats, scores: Floats) -> None:
    """Each action's value at each group's own belief."""
    sizes = np.empty((len(mass), tables.layout[0, ACTIONS]))
    for group in range(len(mass)):
        sizes[group] = mass[group].sum()
    following = _successors(tables, mass, sizes, vectors.shape[1])
    values, rows = np.empty(len(following)), np.empty(len(following), np.uint32)
    best_vectors(vectors, following, values, rows)
    shape, count = shape_of(tables, 0), 0
    for group in range(len(mass)):
        for action in range(sizes.shape[1] if sizes[group, 0] > 0 else 0):
            total = expected_reward(tables.numbers, shape, action, mass[group])
            for _ in range(shape.signals):
                total += discount * values[count]
                count += 1
            scores[group, action] = total / sizes[group, 0]


@kernel
def _move(tables: Tables, centres: Floats, policy: Floats, mass: Floats) -> float:
    """Advance `mass[group, state]` by one step, and return that step's reward."""
    following = _successors(tables, mass, policy, centres.shape[1])
    values, nearest = np.empty(len(following)), np.empty(len(following), np.uint32)
    best_vectors(centres, following, values, nearest)
    shape, before, count, reward = shape_of(tables, 0), mass.copy(), 0, 0.0
    mass[:] = 0.0
    for group in range(len(mass)):
        for action in range(tables.layout[0, ACTIONS]):
            share = policy[group, action]
            if share > 0:
                reward += share * expected_reward(tables.numbers, shape, action, before[group])
                for _ in range(shape.signals):
                    for state in range(centres.shape[1]):
                        mass[nearest[count], state] += share * following[count, state]
                    count += 1
    return reward
