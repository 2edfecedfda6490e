"""The paper's Algorithm 1: values on a fast timescale, the price on a slow one."""

from dataclasses import dataclass

import numpy as np

from ..._jit.threads import each
from ..._util.arrays import Floats, Keys
from ..._util.errors import (
    PormabError,
    check_choice,
    check_flag,
    check_integer,
    check_real,
    ignored,
)
from ..._util.progress import shown
from ...model.arm import Arm, has_final_rewards
from ...model.problem import Problem, check_problem
from ...model.random_streams import episode_keys, sample_keys, substreams
from ..dual.cutting_planes import Lines
from ..dual.relaxation import Relaxation
from ..graph.belief_graph import Graph, nearest_node_vectors, new_graph
from ..graph.bundle import one_arm
from ..graph.growth import cover
from ..horizon import Horizon
from ..pomdp.infinite import solver_for
from ..pomdp.interval import narrow
from ..pomdp.value_function import ValueFunction
from ..prices import PricedValue, charges_at, top_price
from ..work_limit import WorkLimit
from .rollout_values import policy_table
from .rollouts import roll_out

_SAMPLES = 32
_PBVI_WORK = 2e6  # operations for each move of the price, at an infinite horizon
_IMPROVING = 1e5  # about what one arm type takes for a move, in arm steps
_POINTS = {"pbvi": 100, "rollout": 24}  # a rollout costs far more than a backup
_CALM = {"pbvi": 3, "rollout": 8}  # small gaps in a row: the values lag, so one may be an accident
_FIRST_STEP = 1 / 8  # of the range of prices
_TURNED, _AFTER_TURN, _BEFORE_TURN = 0.5, 1.2, 2  # the step's factors, as in Rprop
_NOISY_DECAY = 10  # noise turns the sign too, so the step stays over `price / (this + iteration)`
_PROOF_WIDTH = 2e-4  # of the gain over passive
# In discounted lengths, a rollout's steps from the start, and those that only compare actions.
_FULL_DEPTH, _SHORT_DEPTH = 7, 1.5
_START_SAMPLES = 8  # times as many from the start, whose spend steers the price
_FORGETTING = 0.6  # round n weighs n to minus this: over 1/2 to converge, under 1 to adapt


@dataclass(frozen=True, eq=False)
class PriceTrace:
    """Where the price went.

    Attributes:
        price: the price found.
        estimate: the bound as the inner values see it. They are too low, so it is no bound.
        upper: a proven bound at `price`.
        converged: whether the search stopped on its gap, before the limit of iterations.
        prices, estimates, subgradients: `[iteration]`.
    """

    price: float
    estimate: float
    upper: float
    converged: bool
    prices: Floats
    estimates: Floats
    subgradients: Floats


@shown("moving the price")
def two_timescale(
    problem: Problem,
    values: str = "pbvi",
    price: float = 0.0,
    *,
    infinite: bool = False,
    tol: float = 1e-4,
    iterations: int = 100,
    points: int | None = None,
    samples: int = _SAMPLES,
    seed: int = 0,
) -> PriceTrace:
    """Minimise the one-price bound by projected subgradient descent, starting from `price`.

    The step grows while the subgradient keeps its sign, and halves when it turns.
    `lagrangian_bound` finds the same price faster.

    Args:
        values: `"pbvi"`, or `"rollout"`: one Monte Carlo policy-improvement step at each of a set
            of beliefs, for each move of the price.
        tol: stop when the estimate is within this share of the gain over passive of its minimum.
        points: beliefs an arm type; by default 100 for PBVI and 24 for rollouts.
        samples, seed: of the rollouts, for each belief and action.
    """
    rollouts = check_choice("values", values, ("pbvi", "rollout")) == "rollout"
    if not rollouts and (samples, seed) != (_SAMPLES, 0):
        ignored("a choice of samples or seed", "they are for values='rollout'")
    points = check_integer("points", _POINTS[values] if points is None else points, 1)
    price, tol = check_real("price", price, 0), check_real("tol", tol, 0)
    relaxation = Relaxation(check_problem(problem), check_flag("infinite", infinite))
    horizon, allowance, types = relaxation.horizon, relaxation.proof.total_budget, problem.arm_types
    horizon.warn_if_endless(*types)
    if rollouts and horizon.steps and has_final_rewards(*types):
        raise PormabError("rollouts follow one policy to no end, so miss final rewards; use 'pbvi'")
    graphs = [cover(new_graph(one_arm(arm, one_block=True)), points) for arm in types]
    learners = [
        _RolloutPolicy(arm, graph, horizon, samples, seed)
        if rollouts
        else _Pbvi(arm, graph, horizon)
        for arm, graph in zip(types, graphs, strict=True)
    ]
    counts = np.bincount(problem.type_of)

    def improve() -> PricedValue:
        found = each(lambda learner: learner.improve(price), learners, _IMPROVING * len(types))
        return PricedValue(*(counts @ np.array(part) for part in zip(*found, strict=True)))

    top = top_price(problem, horizon)
    step, lines = max(price, top) * _FIRST_STEP, Lines(relaxation.proof.passive, allowance)
    trace: list[tuple[float, float, float]] = []
    turned, calm = False, 0
    for _ in range(check_integer("iterations", iterations, 1)):
        outcome = improve()
        estimate, slope = outcome.value + price * allowance, allowance - float(outcome.spend.sum())
        if trace:
            turn = slope * np.sign(trace[-1][2]) < 0
            step *= _TURNED if turn else _AFTER_TURN if turned else _BEFORE_TURN
            turned |= turn
            if rollouts:
                step = max(step, price / (_NOISY_DECAY + len(trace)))
        trace.append((price, estimate, slope))
        lines.add(outcome)
        small = tol * abs(estimate - relaxation.proof.passive)
        moved = len(trace) > 1 and abs(estimate - trace[-2][1]) > small
        calm = calm + 1 if estimate - lines.lowest()[1] <= small and not moved else 0
        if calm == _CALM[values]:
            break
        step = min(step, max(price, top))
        price = max(price - step * float(np.sign(slope)), 0.0)
    # Rollouts are noisy, so their answer is the mean over the last third of the way.
    price, estimate, _ = np.mean(trace[2 * len(trace) // 3 if rollouts else -1 :], axis=0).tolist()
    prices = horizon.constant(price)
    width, search = (
        _PROOF_WIDTH * abs(estimate - relaxation.proof.passive),
        relaxation.search(WorkLimit()),
    )
    upper = (
        narrow(search, relaxation.charges(prices), width, relaxation.proof.margin.at(price)).upper
        + price * allowance
    )
    converged = len(trace) < iterations
    return PriceTrace(price, estimate, upper, converged, *np.array(trace).T)


class _Pbvi:
    """Point-based backups at all of a graph's nodes."""

    def __init__(self, arm: Arm, graph: Graph, horizon: Horizon) -> None:
        self._solver = solver = solver_for(graph, horizon, arm)
        solver.points, solver.count_weights = np.arange(len(graph.nodes)), arm.costs[None]
        self._costs = arm.costs[None]

    def improve(self, price: float) -> PricedValue:
        charges = charges_at(self._solver.horizon.constant(price), self._costs)
        value, spend = self._solver.solve_policy(charges, 0.0, None, _PBVI_WORK)
        return PricedValue(value, value + price * spend, np.array([spend]))


class _RolloutPolicy:
    """A policy that takes the action of the nearest node, and improves it by rollouts."""

    def __init__(self, arm: Arm, graph: Graph, horizon: Horizon, samples: int, seed: int) -> None:
        self.arm, self.problem = arm, Problem([arm], 0, horizon.discount)
        self.samples, self.keys = check_integer("samples", samples, 1), episode_keys([seed])
        self.beliefs = graph.bundle.blocks.to_dense(graph.beliefs.take(graph.nodes))[:, None]
        self.nearest = nearest_node_vectors(graph)
        self.steps = horizon.steps or int(np.ceil(_FULL_DEPTH * horizon.length))
        self.depth = min(self.steps, int(np.ceil(_SHORT_DEPTH * horizon.length)))
        self.totals = np.zeros((len(graph.nodes), self.arm.n_actions, 2))  # reward and spend
        self.rounds = 0

    def improve(self, price: float) -> PricedValue:
        self.keys, self.rounds = substreams(self.keys, 0), self.rounds + 1
        keys = sample_keys(self.keys, len(self.beliefs) + 1)[0]
        fresh = self._roll_out(price, self.beliefs, keys[1:], self.samples, self.depth)
        self.totals += (fresh - self.totals) / self.rounds**_FORGETTING
        start = self.arm.belief[None, None].copy()
        samples = _START_SAMPLES * self.samples
        reward, spend = self._roll_out(price, start, keys[:1], samples, self.steps)[0].T
        best = (reward - price * spend).argmax()
        return PricedValue(reward[best] - price * spend[best], reward[best], spend[best, None])

    def _roll_out(
        self, price: float, beliefs: Floats, keys: Keys, samples: int, depth: int
    ) -> Floats:
        actions = (self.totals[..., 0] - price * self.totals[..., 1]).argmax(axis=1)
        policy = policy_table(self.problem, ValueFunction(self.nearest, actions, np.inf))
        return roll_out(self.problem, policy, 0.0, beliefs, keys, samples, depth)[:, 0]
