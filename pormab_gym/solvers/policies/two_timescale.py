"""Algorithm 1 of Meshram and Kaza: values on a fast timescale, and the price on a slow one.

It minimises the one-price dual function (`dual/certificate.py`). Each iteration improves every
arm's policy at the present price, by point-based backups or by rollouts, and then takes a projected
subgradient step::

    subgradient = discounted budget - the policies' expected discounted spend,
    price      <- max(price - step * sign(subgradient), 0).

The step adapts as in Rprop: it grows while the sign stays, and shrinks when the sign turns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._jit.threads import parallel_map
from ..._util.arrays import Floats, Keys
from ..._util.errors import (
    PormabError,
    check_choice,
    check_flag,
    check_integer,
    check_real,
    warn_ignored,
)
from ..._util.progress import as_activity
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
from .rollouts import RolloutMeans, roll_out_arms

_DEFAULT_SAMPLES = 32
# Rollouts get fewer points, because one costs far more than a backup.
_DEFAULT_POINTS = {"pbvi": 100, "rollout": 24}
# At an infinite horizon, the backups get this many operations in each iteration.
_PBVI_WORK = 2e6
# One arm type's iteration takes about as long as this many arm steps.
_TYPE_WORK = 1e5
# The search stops after this many small gaps in a row. The values lag, so one may be an accident.
_SMALL_GAPS_TO_STOP = {"pbvi": 3, "rollout": 8}
# The first step is this share of the range of prices.
_FIRST_STEP = 1 / 8
# The step is multiplied by these: until the sign first turns, whenever it turns, and otherwise.
_INITIAL_GROWTH = 2
_SHRINKAGE = 0.5
_GROWTH = 1.2
# The noise of rollouts turns the sign too, so their step stays above `price / (this + iteration)`.
_STEP_DECAY_DELAY = 10
# The final bound is narrowed to this share of the gain over the passive value.
_PROOF_WIDTH = 2e-4
# These are the depths, in discounted lengths of the horizon, of the rollouts from the start belief
# and of those that only compare actions.
_FULL_DEPTH = 7
_SHORT_DEPTH = 1.5
# The start belief gets this many times the samples, because its spend steers the price.
_START_SAMPLES_FACTOR = 8
# Iteration n has the learning rate n to the power of minus this. That is above 1/2 so that the
# means converge, and below 1 so that they follow the changing policy.
_LEARNING_RATE_EXPONENT = 0.6


class _Iterate(NamedTuple):
    price: float
    estimate: float
    subgradient: float


@dataclass(frozen=True, eq=False)
class PriceTrace:
    """The result of `two_timescale`, and the path that led to it.

    Attributes:
        price: The price that was found.
        estimate: The dual function there, by the inner values. They are too low, so it is no bound.
        upper: A proven bound at `price`.
        converged: Whether the search stopped on its gap, before the limit on iterations.
        prices: `[iteration]`, the prices that were tried.
        estimates: `[iteration]`, the estimates at them.
        subgradients: `[iteration]`, the discounted budget less the expected spend.
    """

    price: float
    estimate: float
    upper: float
    converged: bool
    prices: Floats
    estimates: Floats
    subgradients: Floats


@as_activity("moving the price")
def two_timescale(
    problem: Problem,
    values: str = "pbvi",
    price: float = 0.0,
    *,
    infinite: bool = False,
    tol: float = 1e-4,
    iterations: int = 100,
    points: int | None = None,
    samples: int = _DEFAULT_SAMPLES,
    seed: int = 0,
) -> PriceTrace:
    """Minimise the one-price bound by projected subgradient descent, starting from `price`.

    The step grows while the subgradient keeps its sign, and halves when it turns.
    `lagrangian_bound` finds the same price faster.

    Args:
        problem: The problem.
        values: `"pbvi"` for point-based backups, or `"rollout"` for one Monte Carlo step of policy
            improvement at each of a set of beliefs in each iteration.
        price: The first price.
        infinite: Whether to use an infinite horizon in place of the problem's.
        tol: Stop when the estimate is within this share of the gain over passive of its minimum.
        iterations: The limit on iterations.
        points: The beliefs for each arm type; by default 100 for PBVI and 24 for rollouts.
        samples: The rollouts for each belief and action.
        seed: The seed of the rollouts.

    Returns:
        The price, a proven bound at it, and the path of the search.
    """
    uses_rollouts = check_choice("values", values, ("pbvi", "rollout")) == "rollout"
    if not uses_rollouts and (samples, seed) != (_DEFAULT_SAMPLES, 0):
        warn_ignored("a choice of samples or seed", "they are for values='rollout'")
    points = check_integer("points", _DEFAULT_POINTS[values] if points is None else points, 1)
    price, tol = check_real("price", price, 0), check_real("tol", tol, 0)
    relaxation = Relaxation(check_problem(problem), check_flag("infinite", infinite))
    horizon, total_budget, types = (
        relaxation.horizon,
        relaxation.proof.total_budget,
        problem.arm_types,
    )
    horizon.warn_if_endless(*types)
    if uses_rollouts and horizon.steps and has_final_rewards(*types):
        raise PormabError("rollouts follow one policy to no end, so miss final rewards; use 'pbvi'")
    graphs = [cover(new_graph(one_arm(arm, one_block=True)), points) for arm in types]
    learners = [
        _RolloutPolicy(arm, graph, horizon, samples, seed)
        if uses_rollouts
        else _Pbvi(arm, graph, horizon)
        for arm, graph in zip(types, graphs, strict=True)
    ]
    counts = np.bincount(problem.type_of)

    def improve() -> PricedValue:
        by_type = parallel_map(
            lambda learner: learner.improve(price), learners, _TYPE_WORK * len(types)
        )
        return PricedValue(*(counts @ np.array(field) for field in zip(*by_type, strict=True)))

    highest_price, passive = top_price(problem, horizon), relaxation.proof.passive
    step = max(price, highest_price) * _FIRST_STEP
    cutting_planes = Lines(passive, total_budget)  # They bound the estimate's minimum from below.
    trace: list[_Iterate] = []
    has_turned, n_small_gaps = False, 0
    for _ in range(check_integer("iterations", iterations, 1)):
        outcome = improve()
        estimate = outcome.value + price * total_budget
        subgradient = total_budget - float(outcome.spend.sum())
        tolerance = tol * abs(estimate - passive)
        has_moved = bool(trace) and abs(estimate - trace[-1].estimate) > tolerance
        if trace:
            if subgradient * np.sign(trace[-1].subgradient) < 0:
                step *= _SHRINKAGE
                has_turned = True
            else:
                step *= _GROWTH if has_turned else _INITIAL_GROWTH
            if uses_rollouts:
                step = max(step, price / (_STEP_DECAY_DELAY + len(trace)))
        trace.append(_Iterate(price, estimate, subgradient))
        cutting_planes.add(outcome)
        _, minimum = cutting_planes.lowest()
        n_small_gaps = n_small_gaps + 1 if estimate - minimum <= tolerance and not has_moved else 0
        if n_small_gaps == _SMALL_GAPS_TO_STOP[values]:
            break
        step = min(step, max(price, highest_price))
        price = max(price - step * float(np.sign(subgradient)), 0.0)
    # Rollouts are noisy, so their answer is the mean over the last third of the iterations.
    n_skipped = 2 * len(trace) // 3 if uses_rollouts else len(trace) - 1
    price, estimate, _ = np.mean(trace[n_skipped:], axis=0).tolist()
    upper = _proven_bound(relaxation, price, _PROOF_WIDTH * abs(estimate - passive))
    return PriceTrace(price, estimate, upper, len(trace) < iterations, *np.array(trace).T)


def _proven_bound(relaxation: Relaxation, price: float, width: float) -> float:
    """Return an upper bound on the dual function at `price`, which aims to be within `width`."""
    charges, proof = relaxation.charges(relaxation.horizon.constant(price)), relaxation.proof
    arm_values = narrow(relaxation.search(WorkLimit()), charges, width, proof.margin.at(price))
    return arm_values.upper + price * proof.total_budget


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
        self._arm = arm
        self._problem = Problem([arm], 0, horizon.discount)
        self._n_samples = check_integer("samples", samples, 1)
        self._keys = episode_keys([seed])
        self._beliefs = graph.bundle.blocks.to_dense(graph.beliefs.take(graph.nodes))[:, None]
        self._nearest_node = nearest_node_vectors(graph)
        self._full_depth = horizon.steps or int(np.ceil(_FULL_DEPTH * horizon.length))
        self._short_depth = min(self._full_depth, int(np.ceil(_SHORT_DEPTH * horizon.length)))
        # These running means are kept apart, so that they still hold when the price moves.
        self._rewards = np.zeros((len(graph.nodes), arm.n_actions))
        self._spends = np.zeros_like(self._rewards)
        self._n_iterations = 0

    def improve(self, price: float) -> PricedValue:
        self._keys = substreams(self._keys, 0)
        self._n_iterations += 1
        keys = sample_keys(self._keys, len(self._beliefs) + 1)[0]
        start_key, node_keys = keys[:1], keys[1:]
        means = self._roll_out(price, self._beliefs, node_keys, self._n_samples, self._short_depth)
        inverse_rate = self._n_iterations**_LEARNING_RATE_EXPONENT
        self._rewards += (means.rewards[:, 0] - self._rewards) / inverse_rate
        self._spends += (means.spends[:, 0] - self._spends) / inverse_rate

        start = self._arm.belief[None, None].copy()
        n_samples = _START_SAMPLES_FACTOR * self._n_samples
        means = self._roll_out(price, start, start_key, n_samples, self._full_depth)
        rewards, spends = means.rewards[0, 0], means.spends[0, 0]
        best = (rewards - price * spends).argmax()
        return PricedValue(rewards[best] - price * spends[best], rewards[best], spends[best, None])

    def _roll_out(
        self, price: float, beliefs: Floats, keys: Keys, n_samples: int, depth: int
    ) -> RolloutMeans:
        actions = (self._rewards - price * self._spends).argmax(axis=1)
        policy = policy_table(self._problem, ValueFunction(self._nearest_node, actions, np.inf))
        return roll_out_arms(self._problem, policy, 0.0, beliefs, keys, n_samples, depth)
