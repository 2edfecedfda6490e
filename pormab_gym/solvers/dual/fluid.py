"""The lower side of the per-step bound: a real policy that keeps each step's budget on average.

The distribution of the arms' hidden states is followed exactly, in groups. A group draws its action
by its plans' softened values. Those that then follow the same plan become one group, and forget
the rest; the signal splits them again. An arm can do all this alone, so the reward is a real
policy's value. Where a step would overspend on average, a share of the arms is made passive.
"""

import numpy as np
from scipy.optimize import brentq

from ..._util.arrays import Floats, Ints, ranges
from ...model.budget import Budget, at_step
from ..graph.alpha_vectors import Plans
from ..graph.bundle import Beliefs
from ..graph.finite_backups import Stages
from ..graph.successors import children_of
from ..graph.upper_bound import policy_of
from ..pomdp.finite import pruning
from ..pomdp.search import Search
from ..pomdp.solver import Solver

_MOST_REACHES, _REACH_GROWTH = 30, 4  # to enclose the clearing price: 18 orders of magnitude
_PRICE_ACCURACY = 1e-6  # of the softness, and so about the share of the spend that it leaves wrong
_LENIENCE = 0.1  # an action's values may be off by this share of how far it is behind
_MOST_SHARE = 0.18  # of the limit; to keep to it, fewer points are used
_FEWEST_POINTS = 12  # a block
_PLANNING = 6  # passes of the plans, to which making and following them by action comes
_STEP_WORK = 2e5  # for a step's Python, which threads cannot share


def fluid_work(search: Search) -> float:
    """About the operations that a `Fluid` and one of its values take."""
    steps = len(search.solvers[0].horizon.weights)
    planning = _PLANNING * search.plan_work * _share_of_points(search)
    return planning + 1.5 * steps * _STEP_WORK * (1 + len(search.solvers))


def _share_of_points(search: Search) -> float:
    most = _MOST_SHARE * (search.effort.spent + max(search.effort.left, 0.0))
    blocks, points = np.sum([(len(s.graph.centres), len(s.points)) for s in search.solvers], axis=0)
    return float(
        min(max(most / (_PLANNING * search.plan_work + 1), _FEWEST_POINTS * blocks / points), 1)
    )


class Fluid:
    """The policies that act on plans at these prices, which are good to `accuracy` an arm."""

    def __init__(
        self, search: Search, budget: Budget, prices: Floats, softness: float, accuracy: float
    ) -> None:
        share = _share_of_points(search)

        def plan(solver: Solver) -> list[Plans]:
            kept = pruning(accuracy, solver)._replace(lenience=_LENIENCE)
            points = solver.points[: int(share * len(solver.points))]
            stages = Stages(solver.graph, points, solver.horizon.discount, kept, softness)
            plans = []
            for price in prices[::-1]:
                stages.advance(np.array([price]), by_action=True)
                plans.append(stages.action_plans())
            solver.work += stages.work + _STEP_WORK * len(prices)
            return plans[::-1]

        self._search, self._budget, self._prices, self._softness = search, budget, prices, softness
        self._plans = search.each(plan)

    def value(self, clear: bool) -> tuple[float, Floats]:
        """The policy's value, and the price that it used at each step.

        With `clear`, that is moved until the budget is met. Keeping the planned prices is better
        where clearing is unstable.
        """
        search, total, used = self._search, 0.0, self._prices.copy()
        crowds = list(map(_Crowd, search.solvers, self._plans))
        for step, price in enumerate(self._prices):
            search.each(lambda _, crowd: crowd.score(), crowds, share=1 / len(used))
            ends = np.cumsum([len(crowd.arms) for crowd in crowds])
            actions = max(crowd.scores.shape[1] for crowd in crowds)
            scores, costs = np.full((ends[-1], actions), -np.inf), np.zeros((ends[-1], actions))
            rows = [
                np.s_[end - len(c.arms) : end, : c.scores.shape[1]]
                for c, end in zip(crowds, ends, strict=True)
            ]
            for crowd, own in zip(crowds, rows, strict=True):
                scores[own], costs[own] = crowd.scores, crowd.costs
            arms = np.concatenate([crowd.arms for crowd in crowds])
            terms = at_step(self._budget, step), price, self._softness, clear
            policy, used[step] = affordable(scores, costs, arms, *terms)
            search.effort.spend((10 if clear else 1) * (8 * scores.size + _STEP_WORK / 10))
            shares = [policy[own] for own in rows]
            rewards = search.each(
                lambda _, crowd, own: crowd.move(own), crowds, shares, share=1 / len(used)
            )
            total += search.solvers[0].horizon.discount ** step * sum(rewards)
        left = sum(float((c.arms * c.beliefs.means(c.finals)).sum()) for c in crowds)
        return total + search.solvers[0].horizon.discount ** len(used) * left, used


class _Crowd:
    """One bundle's arms, in groups: each has a belief, and a count of `arms`."""

    def __init__(self, solver: Solver, plans: list[Plans]) -> None:
        self._solver, self._plans, self._bundle = solver, plans, solver.graph.bundle
        self.beliefs, self.arms, self._step = self._bundle.roots, self._bundle.masses, 0
        self.finals = self._bundle.finals

    def score(self) -> None:
        """Find `scores[group, action]` and `costs[group, action]`."""
        blocks, every = self._bundle.blocks, np.arange(len(self.arms))
        self.scores, self._rows, work = self._plans[self._step].best_by_action(
            blocks, self.beliefs, every
        )
        self.costs = self._bundle.costs[blocks.holding(self.beliefs, every)]
        self._solver.work += work + _STEP_WORK

    def move(self, policy: Floats) -> float:
        """Advance by one step, and return its reward."""
        blocks, beliefs, plans = self._bundle.blocks, self.beliefs, self._plans[self._step]
        group, action = np.nonzero(policy)
        starts, at = ranges(beliefs.starts[group], beliefs.starts[group + 1])
        shares, rows = (
            np.repeat(one, np.diff(starts))
            for one in (self.arms[group] * policy[group, action], self._rows[group, action])
        )
        corners, width = beliefs.corners[at], plans.values.shape[1]
        cells = rows * width + corners - blocks.firsts[blocks.block_of[corners]]
        mass = np.bincount(cells, shares * beliefs.chances[at])
        row, place = np.divmod(np.flatnonzero(mass), width)
        block = (np.searchsorted(plans.firsts, row, "right") - 1) % len(blocks.arm_of)
        firsts: Ints = np.flatnonzero(np.diff(row, prepend=-1))
        corners = (blocks.firsts[block] + place).astype(np.uint32)
        merged = Beliefs(np.append(firsts, len(row)), corners, mass[mass != 0])
        children = children_of(
            self._bundle, merged, np.arange(len(firsts)), plans.actions[row[firsts]]
        )
        self.beliefs, self.arms, self._step = children.beliefs, children.chances, self._step + 1
        self._solver.work += 40 * (len(at) + len(self.beliefs.chances)) + _STEP_WORK
        return float(children.rewards.sum())


def affordable(
    scores: Floats,
    costs: Floats,
    arms: Floats,
    budget: float,
    price: float,
    softness: float,
    clear: bool,
) -> tuple[Floats, float]:
    """`policy[group, action]` under which `arms[group]` keep `budget` on average, and its price."""
    policy, spends = scores, costs * arms[:, None]

    def excess(price: float) -> float:
        nonlocal policy
        policy = policy_of(scores - price * costs, softness)
        return float(np.einsum("ga,ga->", policy, spends)) - budget

    over = excess(price)
    if clear and over != 0 and costs.any():
        reach = np.sign(over) * softness / costs.max()
        near = far = price
        for _ in range(_MOST_REACHES):
            near, far, reach = far, max(far + reach, 0.0), _REACH_GROWTH * reach
            if excess(far) * np.sign(over) <= 0:
                close = _PRICE_ACCURACY * softness / costs.max()
                far = brentq(excess, near, far, xtol=close, disp=False)
                break
            if far == 0:
                break
        over, price = excess(far), far
    if over > 0:
        kept = np.where(costs > 0, policy * (budget / (budget + over)), policy)
        kept[:, 0] += (policy - kept).sum(axis=1)
        return kept, price
    return policy, price
