"""Plans for so many steps left, as a few alpha vectors: a backward pass of point-based backups."""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, routine
from ..._jit.threads import check_stop, runs
from ..._util.arrays import Floats, Ints
from .alpha_vectors import Desk, Plans, add_step, backup_work, choose, points_by_block
from .belief_graph import Graph
from .envelope import dot, lay_out
from .sparse_loops import OVERRUN
from .upper_bound import backup, soften

_NOW, _NEXT, _ACTIONS = range(3)  # the shelves of a `_Store`: the last is the first action's


class Pruning(NamedTuple):
    """Which of a step's backups are kept. The point that is served worst gets its own next."""

    tolerance: float  # the most that a point may lack
    most: int = 2**30  # vectors of one block
    # For an action's own set: what a point may lack more, as a share of how far it is behind.
    lenience: float = 0.0
    noise: float = 0.0  # and as a share of its value


class _Store(NamedTuple):
    firsts: Ints  # [shelf, block + 1]
    values: Floats  # [shelf, plan, place]
    spends: Floats  # [shelf, plan or none, place]
    actions: Ints  # [shelf, plan]
    points: Ints  # [shelf, plan]
    columns: Floats  # the present values, laid out
    scores: Floats  # [point of one block, action]
    shares: Floats  # [action]
    lacking: Floats  # [2, point of one block]: what it should have, and how far it is short


class Stages:
    """Plans at a graph's `points`, for ever more steps.

    Args:
        softness: unless 0, the values are those of the policy that `soften` gives.
        factors: `[block]`, by which the prices are multiplied.
    """

    def __init__(
        self,
        graph: Graph,
        points: Ints,
        discount: float,
        pruning: Pruning,
        softness: float = 0.0,
        spends: bool = False,
        factors: Floats | None = None,
    ) -> None:
        self._points, self._firsts = points_by_block(graph, points)
        sizes, actions = np.diff(self._firsts), graph.mdp.costs.shape[1]
        plans, width = int(np.minimum(sizes, pruning.most).sum()), graph.bundle.blocks.width
        shelves = _ACTIONS + actions
        self._store = _Store(
            np.tile(np.arange(len(sizes) + 1), (shelves, 1)),
            np.zeros((shelves, plans, width)),
            np.zeros((_ACTIONS, plans * spends, width)),
            np.zeros((shelves, plans), np.int64),
            np.zeros((shelves, plans), np.int64),
            np.zeros(plans * width + OVERRUN),
            np.empty((sizes.max(), actions)),
            np.empty(actions),
            np.empty((2, sizes.max())),
        )
        blocks, store = graph.bundle.blocks, self._store
        places = np.arange(len(blocks.block_of)) - blocks.firsts[blocks.block_of]
        store.values[_NOW, blocks.block_of, places] = graph.bundle.finals
        if graph.bundle.finals.any():
            lay_out(store.values[_NOW], store.firsts[_NOW], blocks.firsts, store.columns)
        self._desk = Desk.of(graph)
        self._factors = np.ones(len(sizes)) if factors is None else factors
        self._settings = float(discount), float(softness), backup_work(graph), pruning
        self.pruning, self.steps, self.work = pruning, 0, 0.0

    def advance(self, prices: Floats, by_action: bool = False) -> None:
        """Put `len(prices)` steps in front. With `by_action`, make the first's `action_plans`."""
        each = max(self.work / max(self.steps, 1), len(self._points) * self._settings[2])
        for run in reversed(runs(len(prices), 4 * each)):
            check_stop()
            steps = prices[run], bool(by_action and run.start == 0), self.steps
            given = self._desk, self._store, self._points, self._firsts, self._factors
            self.work += _advance(*given, *steps, self._settings)
            self.steps += run.stop - run.start

    def plans(self) -> Plans:
        store, own = self._store, slice(self._store.firsts[_NOW, -1])
        parts = (part[_NOW, own].copy() for part in store[1:5])
        return Plans(store.firsts[_NOW].copy(), *parts)  # type: ignore[arg-type]

    def action_plans(self) -> Plans:
        """Plans by their first action, whose own cost is not charged."""
        store, sizes = self._store, np.diff(self._store.firsts[_ACTIONS:])
        own = np.arange(store.values.shape[1]) < sizes.sum(axis=1, keepdims=True)
        values, actions, points = (part[_ACTIONS:][own] for part in (store.values, *store[3:5]))
        return Plans(np.append(0, sizes.cumsum()), values, values[:0], actions, points)


@bare_kernel
def _advance(
    desk: Desk,
    store: _Store,
    listed: Ints,
    firsts: Ints,
    factors: Floats,
    prices: Floats,
    by_action: bool,
    done: int,
    settings: tuple[float, float, float, Pruning],
) -> float:
    discount, softness, backup_work, pruning = settings
    width, actions, work = store.values.shape[2], len(store.shares), 0.0
    for step in range(len(prices) - 1, -1, -1):
        search, last = done + len(prices) - step, _ACTIONS + actions * (by_action and step == 0)
        for block in range(len(factors)):
            points, price = listed[firsts[block] : firsts[block + 1]], prices[step] * factors[block]
            for index, node in enumerate(points):
                work += choose(desk, store.columns, store.firsts[_NOW], width, node, search)
                for action in range(actions):
                    score = backup(desk.mdp, desk.future, price, discount, node, action)
                    store.scores[index, action] = score
            for shelf in range(_NEXT, last):
                terms = price, discount, softness
                steps, products = _keep(desk, store, shelf, block, points, terms, pruning)
                work += steps * backup_work + products
        for block in range(len(factors) + 1):
            store.firsts[_NOW, block] = store.firsts[_NEXT, block]
        for plan in range(store.firsts[_NOW, -1]):
            store.actions[_NOW, plan] = store.actions[_NEXT, plan]
            store.points[_NOW, plan] = store.points[_NEXT, plan]
            for place in range(width):
                store.values[_NOW, plan, place] = store.values[_NEXT, plan, place]
            for place in range(width if store.spends.shape[1] else 0):
                store.spends[_NOW, plan, place] = store.spends[_NEXT, plan, place]
        lay_out(store.values[_NOW], store.firsts[_NOW], desk.blocks.firsts, store.columns)
    return work


@routine
def _policy(store: _Store, shelf: int, index: int, softness: float) -> float:
    """Fill `store.shares` for one point, and return its value."""
    shares, actions = store.shares, len(store.shares)
    for action in range(actions):
        shares[action] = (
            store.scores[index, action] if shelf == _NEXT else action == shelf - _ACTIONS
        )
    if shelf != _NEXT:
        return float(store.scores[index, shelf - _ACTIONS])
    return soften(shares, actions, softness)


@routine
def _keep(
    desk: Desk,
    store: _Store,
    shelf: int,
    block: int,
    points: Ints,
    terms: tuple[float, float, float],
    pruning: Pruning,
) -> tuple[int, float]:
    """Put one block's plans on a shelf. Returns the `add_step`s and the other operations taken."""
    (price, discount, softness), wanted, lacking = terms, store.lacking[0], store.lacking[1]
    for index in range(len(points)):
        value, best = _policy(store, shelf, index, softness), -np.inf
        for action in range(len(store.shares)):
            best = max(best, store.scores[index, action])
        wanted[index] = value - pruning.lenience * max(best - value, 0) - pruning.noise * abs(value)
        lacking[index] = np.inf
    plan = first = store.firsts[shelf, block]
    base, worst, steps, work = desk.blocks.firsts[block], len(points) - 1, 0, 25.0 * len(points)
    while plan - first < pruning.most and lacking[worst] > pruning.tolerance:
        node, vector = points[worst], store.values[shelf, plan]
        entropy, chosen = _policy(store, shelf, worst, softness), 0
        for action in range(len(store.shares)):
            entropy -= store.shares[action] * store.scores[worst, action]
            chosen = action if store.shares[action] > store.shares[chosen] else chosen
        for tracked in range(1 + (shelf == _NEXT and store.spends.shape[1] > 0)):
            source = store.spends if tracked else store.values
            for place in range(len(vector)):
                source[shelf, plan, place] = 0.0 if tracked else entropy
            for action in range(len(store.shares)):
                share = store.shares[action]
                if share > 0:
                    charge = 1.0 if tracked else -price if shelf == _NEXT else 0.0
                    factors = share * (1 - tracked), share * charge, share * discount
                    add_step(desk, block, node, action, factors, source[_NOW], source[shelf, plan])
                    steps += 1
        store.actions[shelf, plan], store.points[shelf, plan] = chosen, node
        uncharged = 0.0 if shelf == _NEXT else price * desk.mdp.costs[node, chosen]
        plan, lacking[worst], furthest = plan + 1, -np.inf, -np.inf
        for index in range(len(points)):
            if lacking[index] > pruning.tolerance:
                target = desk.nodes[points[index]]
                value = dot(vector, base, desk.beliefs, target) - uncharged
                lacking[index] = min(lacking[index], wanted[index] - value)
                work += 6 + desk.beliefs.starts[target + 1] - desk.beliefs.starts[target]
                if lacking[index] > furthest:
                    worst, furthest = index, lacking[index]
    store.firsts[shelf, block + 1] = plan
    return steps, work
