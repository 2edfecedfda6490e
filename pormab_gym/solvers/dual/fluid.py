"""The lower side of the per-step bound: a real policy that keeps each step's budget on average.

The distribution of the arms' hidden states is followed exactly, in cohorts that share a belief. A
cohort draws its action by the sparsemax of its alpha vectors' values. The arms that then follow the
same vector become one cohort, and forget the rest of their past; the next signal splits them again.
An arm can do all of this alone, so the expected reward is a real policy's value.

`affordable_policy` makes it feasible: where a step would overspend on average, a share of the arms
is made passive.
"""

import numpy as np
from scipy.optimize import brentq

from ..._util.arrays import Floats, Ints, concatenated_ranges
from ...model.budget import at_step
from ..graph.alpha_vectors import AlphaVectors
from ..graph.bundle import Beliefs
from ..graph.finite_backups import FiniteBackups
from ..graph.smoothing import smoothed_policy, sparsemax
from ..graph.successors import successors_of
from ..pomdp.finite import pruning_for
from ..pomdp.search import Search
from ..pomdp.solver import Solver
from ..settings import SETTINGS
from .relaxation import Relaxation

# To bracket the clearing price, a step grows so often by this factor: over 18 orders of magnitude.
_MAX_BRACKETING_STEPS = 30
_BRACKETING_GROWTH = 4
# That price is found to this share of the temperature, which leaves about that share of the spend.
_PRICE_ACCURACY = 1e-6
# Making the vectors for each action and following them takes as long as this many ordinary passes.
_PASSES = 6
# The Python of one step, which threads cannot share, takes about this many operations.
_STEP_WORK = 2e5


def fluid_work(search: Search) -> float:
    """Estimate the operations for making a `FluidPolicy` and evaluating it once."""
    n_steps = len(search.solvers[0].horizon.weights)
    backups = _PASSES * search.policy_work * _share_of_points(search)
    return backups + 1.5 * n_steps * _STEP_WORK * (1 + len(search.solvers))


def _share_of_points(search: Search) -> float:
    """Return the share of the solvers' points at which the policy's work limit allows backups."""
    allowed = SETTINGS.fluid_share * (search.limit.spent + max(search.limit.left, 0.0))
    n_blocks = sum(len(solver.graph.centres) for solver in search.solvers)
    n_points = sum(len(solver.points) for solver in search.solvers)
    least = SETTINGS.fluid_min_points * n_blocks / n_points
    return min(max(allowed / (_PASSES * search.policy_work + 1), least), 1.0)


class FluidPolicy:
    """Acts on alpha vectors that are made at `prices[step]`, to within `accuracy` for an arm.

    The vectors are smoothed, so their values bound nothing. They only choose the actions, and the
    policy's value is then computed forwards.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        search: Search,
        prices: Floats,
        temperature: float,
        accuracy: float,
    ) -> None:
        share, horizon = _share_of_points(search), relaxation.horizon
        pruning = pruning_for(accuracy, horizon)._replace(regret_share=SETTINGS.fluid_regret_share)

        def vectors_by_step(solver: Solver, charges: Floats) -> list[AlphaVectors]:
            points = solver.points[: int(share * len(solver.points))]
            backups = FiniteBackups(
                solver.graph, points, horizon.discount, pruning, sparsemax(temperature)
            )
            vectors = []
            for step in reversed(range(len(prices))):
                backups.advance(charges[step : step + 1], by_action=True)
                vectors.append(backups.vectors_by_action())
            solver.work += backups.work + _STEP_WORK * len(prices)
            return vectors[::-1]

        self._relaxation, self._search = relaxation, search
        self._prices, self._temperature = prices, temperature
        self._vectors = search.map(vectors_by_step, relaxation.charges(prices))

    def evaluate(self, clear: bool) -> tuple[float, Floats]:
        """Return the policy's exact value, and the price at which it acted in each step.

        With `clear`, each step's price is moved until that step's budget is met. Otherwise the
        planned prices stand.
        """
        relaxation, search, discount = (
            self._relaxation,
            self._search,
            self._relaxation.horizon.discount,
        )
        bundles = list(map(_Cohorts, search.solvers, relaxation.costs, self._vectors))
        value, used_prices, step_share = 0.0, self._prices.copy(), 1 / len(self._prices)
        for step, price in enumerate(self._prices):
            search.map(lambda _, cohorts: cohorts.look_up_values(), bundles, share=step_share)
            values, costs, places = _stacked(bundles)
            sizes = np.concatenate([cohorts.sizes for cohorts in bundles])
            budget = at_step(relaxation.proof.budget, step)
            policy, used_prices[step] = affordable_policy(
                values, costs, sizes, budget, price, self._temperature, clear
            )
            search.limit.spend((10 if clear else 1) * (8 * values.size + _STEP_WORK / 10))
            policies = [policy[place] for place in places]
            rewards = search.map(
                lambda _, cohorts, shares: cohorts.step(shares), bundles, policies, share=step_share
            )
            value += discount**step * sum(rewards)
        final_reward = sum(cohorts.final_reward() for cohorts in bundles)
        return value + discount ** len(used_prices) * final_reward, used_prices


class _Cohorts:
    """One bundle's arms. Each cohort has a belief, and an expected number of arms in `sizes`."""

    def __init__(self, solver: Solver, costs: Floats, vectors: list[AlphaVectors]) -> None:
        self._solver, self._bundle = solver, solver.graph.bundle
        self._arm_costs, self._vectors, self._step = costs, vectors, 0
        self._beliefs, self.sizes = self._bundle.roots, self._bundle.root_weights

    def look_up_values(self) -> None:
        """Set `values[cohort, action]` and `costs[cohort, action]` for the present step."""
        blocks, every_cohort = self._bundle.blocks, np.arange(len(self.sizes))
        best = self._vectors[self._step].best_by_action(blocks, self._beliefs, every_cohort)
        self.values, self._best_vectors = best.values, best.vectors
        arms = blocks.arm_of[blocks.block_of_beliefs(self._beliefs, every_cohort)]
        self.costs = self._arm_costs[arms]
        self._solver.work += best.work + _STEP_WORK

    def step(self, policy: Floats) -> float:
        """Act by `policy[cohort, action]`, and return the step's expected reward."""
        blocks, beliefs, alphas = self._bundle.blocks, self._beliefs, self._vectors[self._step]
        # Add up the unnormalised beliefs of the arms that follow each vector.
        cohorts, actions = np.nonzero(policy)
        starts, entries = concatenated_ranges(beliefs.starts[cohorts], beliefs.starts[cohorts + 1])
        n_arms = np.repeat(self.sizes[cohorts] * policy[cohorts, actions], np.diff(starts))
        vectors = np.repeat(self._best_vectors[cohorts, actions], np.diff(starts))
        corners, length = beliefs.corners[entries], alphas.values.shape[1]
        cells = vectors * length + corners - blocks.corner_starts[blocks.block_of[corners]]
        mass = np.bincount(cells, n_arms * beliefs.probabilities[entries])

        # Each of those sums is one cohort, which takes its vector's first action.
        vectors, positions = np.divmod(np.flatnonzero(mass), length)
        sets = np.searchsorted(alphas.set_starts, vectors, "right") - 1
        corners = (blocks.corner_starts[sets % len(blocks.arm_of)] + positions).astype(np.uint32)
        firsts: Ints = np.flatnonzero(np.diff(vectors, prepend=-1))
        merged = Beliefs(np.append(firsts, len(vectors)), corners, mass[mass != 0])
        successors = successors_of(
            self._bundle, merged, np.arange(len(firsts)), alphas.actions[vectors[firsts]]
        )
        self._beliefs, self.sizes = successors.beliefs, successors.probabilities
        self._step += 1
        self._solver.work += 40 * (len(entries) + len(self._beliefs.probabilities)) + _STEP_WORK
        return float(successors.rewards.sum())

    def final_reward(self) -> float:
        return float((self.sizes * self._beliefs.expectation(self._bundle.final_rewards)).sum())


def _stacked(bundles: list[_Cohorts]) -> tuple[Floats, Floats, list[tuple[slice, slice]]]:
    """Return all cohorts' values and costs, padded to the most actions, and each bundle's place."""
    ends = np.cumsum([len(cohorts.sizes) for cohorts in bundles])
    shape = ends[-1], max(cohorts.values.shape[1] for cohorts in bundles)
    values, costs, places = np.full(shape, -np.inf), np.zeros(shape), []
    for cohorts, end in zip(bundles, ends, strict=True):
        place = slice(end - len(cohorts.sizes), end), slice(cohorts.values.shape[1])
        values[place], costs[place] = cohorts.values, cohorts.costs
        places.append(place)
    return values, costs, places


def affordable_policy(
    values: Floats,
    costs: Floats,
    sizes: Floats,
    budget: float,
    price: float,
    temperature: float,
    clear: bool,
) -> tuple[Floats, float]:
    """Return a `policy[cohort, action]` that keeps the budget on average, and the price it used.

    It is the sparsemax of `values - price * costs`, for cohorts of `sizes[cohort]` arms. With
    `clear`, the price is first moved to where the spend meets the budget.
    """
    spends = costs * sizes[:, None]

    def policy_and_excess(price: float) -> tuple[Floats, float]:
        policy = smoothed_policy(values - price * costs, sparsemax(temperature))
        return policy, float(np.einsum("ca,ca->", policy, spends)) - budget

    def excess_at(price: float) -> float:
        return policy_and_excess(price)[1]

    policy, excess = policy_and_excess(price)
    if clear and excess != 0 and costs.any():
        price_unit = temperature / costs.max()
        step = np.sign(excess) * temperature / costs.max()
        for _ in range(_MAX_BRACKETING_STEPS):
            previous, price = price, max(price + step, 0.0)
            step *= _BRACKETING_GROWTH
            if excess_at(price) * np.sign(excess) <= 0:
                accuracy = _PRICE_ACCURACY * price_unit
                price = brentq(excess_at, previous, price, xtol=accuracy, disp=False)
                break
            if price == 0:
                break
        policy, excess = policy_and_excess(price)
    if excess > 0:
        scaled = np.where(costs > 0, policy * (budget / (budget + excess)), policy)
        scaled[:, 0] += (policy - scaled).sum(axis=1)
        return scaled, price
    return policy, price
