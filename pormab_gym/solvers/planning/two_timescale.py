"""The paper's Algorithm 1: values on a fast timescale, the price on a slow one."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Keys
from ...errors import check_choice, check_flag, check_integer, check_real, ignored
from ...model.luck import branches, episode_keys, sample_keys
from ...model.problem import Problem, check_problem
from ..arm.graph import nearest_node_vectors
from ..arm.interval import narrow
from ..arm.solver import ArmSolver, Outcome, cover
from ..arm.value_function import ValueFunction
from ..bounds.one_price import Lines
from ..bounds.relaxation import Relaxation
from ..horizon import top_price
from .rollout_values import policy_table
from .rollouts import roll_out

_SAMPLES = 32
_SWEEPS = 30  # of PBVI for each move of the price, at an infinite horizon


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
    points = check_integer("points", (24 if rollouts else 100) if points is None else points, 1)
    price, tol = check_real("price", price, 0), check_real("tol", tol, 0)
    proof = Relaxation(check_problem(problem), check_flag("infinite", infinite), None)
    relaxation = proof.fork([cover(s.arm, s.graph, s.roots, points) for s in proof.solvers])
    horizon = relaxation.horizon
    allowance = relaxation.budget * horizon.length
    learners = {s: _RolloutPolicy(s, samples, seed) for s in relaxation.solvers if rollouts}

    def improve(solver: ArmSolver) -> Outcome:
        if rollouts:
            return learners[solver].improve(price)
        return solver.plan(np.full(horizon.steps or 1, price), 0.0, most_sweeps=_SWEEPS)

    top = max(top_price(arm, horizon) for arm in problem.arm_types)
    step, lines = max(price, top) / 8, Lines(relaxation.passive, allowance)
    trace: list[tuple[float, float, float]] = []
    turned, calm = False, 0
    for _ in range(check_integer("iterations", iterations, 1)):
        outcome = relaxation.total(improve)
        estimate, slope = outcome.value + price * allowance, allowance - float(outcome.spend.sum())
        if trace:
            turn = slope * np.sign(trace[-1][2]) < 0
            step, turned = step * (0.5 if turn else 1.2 if turned else 2), turned or turn
            if rollouts:  # noise turns the sign too, and must not bring the price to a halt
                step = max(step, price / (10 + len(trace)))
        trace.append((price, estimate, slope))
        lines.add(outcome.reward, allowance - slope)
        # The values lag behind the price, so one small gap could be an accident.
        close = estimate - lines.lowest()[1] <= tol * abs(estimate - relaxation.passive)
        moved = len(trace) > 1 and abs(estimate - trace[-2][1]) > tol * abs(
            estimate - relaxation.passive
        )
        calm = calm + 1 if close and not moved else 0
        if calm == (8 if rollouts else 3):
            break
        step = min(step, max(price, top))
        price = max(price - step * float(np.sign(slope)), 0.0)
    # Rollouts are noisy, so their answer is the mean over the last third of the way.
    price, estimate, _ = np.mean(trace[2 * len(trace) // 3 if rollouts else -1 :], axis=0).tolist()
    prices = np.full(horizon.steps or 1, price)
    width = 2e-4 * abs(estimate - relaxation.passive) / problem.n_arms
    upper = float(proof.counts @ proof.each(lambda solver: narrow(solver, prices, width).upper))
    upper += price * allowance + proof.margin(price)
    converged = len(trace) < iterations
    return PriceTrace(price, estimate, upper, converged, *np.array(trace).T)


class _RolloutPolicy:
    """A policy that takes the action of the nearest node, and improves it by rollouts."""

    def __init__(self, solver: ArmSolver, samples: int, seed: int) -> None:
        self.arm, graph, horizon = solver.arm, solver.graph, solver.horizon
        self.problem = Problem([self.arm], 0, horizon.discount)
        self.samples, self.keys = check_integer("samples", samples, 1), episode_keys([seed])
        self.beliefs, self.nearest = (
            graph.beliefs[graph.nodes][:, None],
            nearest_node_vectors(graph),
        )
        self.steps = horizon.steps or int(np.ceil(7 * horizon.length))
        self.depth = min(self.steps, int(np.ceil(1.5 * horizon.length)))
        self.totals = np.zeros((len(graph.nodes), self.arm.n_actions, 2))  # reward and spend
        self.rounds = 0

    def improve(self, price: float) -> Outcome:
        self.keys, self.rounds = branches(self.keys, 0), self.rounds + 1
        keys = sample_keys(self.keys, len(self.beliefs) + 1)[0]
        fresh = self._roll_out(price, self.beliefs, keys[1:], self.samples, self.depth)
        self.totals += (fresh - self.totals) / self.rounds**0.6
        start = self.arm.belief[None, None].copy()
        reward, spend = self._roll_out(price, start, keys[:1], 8 * self.samples, self.steps)[0].T
        best = (reward - price * spend).argmax()
        return Outcome(reward[best] - price * spend[best], reward[best], spend[best, None])

    def _roll_out(
        self, price: float, beliefs: Floats, keys: Keys, samples: int, depth: int
    ) -> Floats:
        actions = (self.totals[..., 0] - price * self.totals[..., 1]).argmax(axis=1)
        policy = policy_table(self.problem, ValueFunction(self.nearest, actions, np.inf))
        return roll_out(self.problem, policy, 0.0, beliefs, keys, samples, depth)[:, 0]
