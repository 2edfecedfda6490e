"""Planning where the bound's graphs mislead, as they do if an arm has much to learn.

Each of their mixtures gives a little of the state away. So their price is wrong, and their nodes
are those of an arm that is told things. In a rehearsal, a crowd of arms plays the plans instead,
with exact beliefs, at the price that clears each step's budget. The next plans are made at the
beliefs that the crowd met, and nearer its prices.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.threads import check_stop
from ..._util.arrays import Floats, Ints
from ..._util.progress import show
from ...model.budget import at_step
from ...model.checks import LARGEST_NUMBER
from ...model.problem import Problem
from ...model.simulator import Simulator
from ..allocation.allocator import cost_rows, usable_budget
from ..dual.fluid import affordable_policy
from ..graph.belief_graph import Graph, with_nodes, with_targets
from ..graph.bundle import Beliefs
from ..horizon import Horizon
from .backups import MOST_SWEEPS, Outlook, step_values
from .vector_table import VectorTable

# These were tuned on instance and episode seed 1.
_POINTS, _FEWEST_POINTS, _VECTORS = 400, 50, 120  # a block
_ALL_POINTS = 8000
_ARMS, _ROUNDS = (100, 3000), (5, 10)  # the fewest, and the most
_AVERAGED = 4  # the last rounds, over which the prices are averaged
_PLAN_WORK, _PLAY_WORK, _WORK = 4.5e9, 2e9, 3e10  # operations in one round, and in all
_PRODUCT = 0.35  # operations for an entry of a product
_FEWEST_STEPS = 300  # that plans look ahead; with less work they get fewer points
_CANDIDATES = 5  # beliefs that are noted for each point
_EARLY = 10  # steps; after them, beliefs are noted ever more seldom, as they change more slowly
_SOFTNESS = 0.05  # of a step's gain: it shares the budget out among arms that tie


class _Sizes(NamedTuple):
    """What the work allows."""

    points: int  # a block
    reach: int  # the steps of a plan
    arms: int
    rounds: int

    @classmethod
    def of(cls, problem: Problem, view: Outlook) -> "_Sizes":
        steps = min(len(Horizon.of(problem).weights), MOST_SWEEPS)
        backup = look_up = 0.0  # for a point in each block, and for one arm
        for graph in view.graphs:
            actions, blocks = graph.mdp.n_actions, graph.bundle.blocks
            entries = graph.beliefs.support_sizes[graph.targets_of(graph.centres)].sum()
            backup += _PRODUCT * _VECTORS * (entries + (1 + actions) * len(blocks.block_of))
            look_up = max(look_up, _PRODUCT * _VECTORS * actions * blocks.max_size / 2)
        points = min(_PLAN_WORK / backup / min(steps, _FEWEST_STEPS), _POINTS)
        points = min(points, _ALL_POINTS / _count_blocks(view))
        reach = min(round(_PLAN_WORK / backup / points), steps)
        play = steps * (look_up + 10 * problem.belief_shape[1])
        arms = np.clip(_PLAY_WORK / play, *_ARMS)
        rounds = np.clip(_WORK / (backup * points * reach + play * arms), *_ROUNDS)
        return cls(int(points), reach, int(arms), int(rounds))


def _count_blocks(view: Outlook) -> int:
    return sum(len(graph.centres) for graph in view.graphs)


def can_rehearse(problem: Problem, view: Outlook) -> bool:
    return not view.groups.states_revealed and _Sizes.of(problem, view).points >= _FEWEST_POINTS


def rehearsed(problem: Problem, first: Outlook) -> Outlook:
    """Its luck is its own, and that of no episode."""
    points, reach, arms, rounds = _Sizes.of(problem, first)
    crowd, rng = _Crowd(problem, arms, first), np.random.default_rng(0)
    width = max(graph.bundle.blocks.max_size for graph in first.graphs)
    kept: list[Floats] = [np.zeros((0, width))] * _count_blocks(first)
    prices = np.full(len(crowd.steps), first.price)
    view = first._replace(rehearsed=prices[-reach:], vectors=_VECTORS)
    for turn in range(rounds):
        show(turn / rounds)
        cleared, beliefs, blocks = crowd.play(view, prices, _CANDIDATES * points * len(kept), rng)
        kept = [
            _spread_out(np.concatenate([old, beliefs[blocks == block]]), points, rng)
            for block, old in enumerate(kept)
        ]
        prices = prices + (cleared - prices) / max(turn + 1 - (rounds - _AVERAGED), 1)
        view = view._replace(graphs=_with_points(first.graphs, kept), rehearsed=prices[-reach:])
    weights = Horizon(problem.discount, len(prices)).weights
    return view._replace(price=float(np.average(prices, weights=weights)))


class _Crowd:
    """An even sample of each group's arms, weighted up, which keeps the budget on average."""

    def __init__(self, problem: Problem, arms: int, view: Outlook) -> None:
        groups, picks, weights = view.groups.group_of[problem.type_of], [], []
        order = np.lexsort((problem.type_of, view.groups.scales[problem.type_of], groups))
        for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            count = max(round(arms * len(own) / problem.n_arms), 1)
            picks.append(own[((np.arange(count) + 0.5) * len(own) / count).astype(np.int64)])
            weights.append(np.full(count, len(own) / count))
        chosen, self._weights = np.concatenate(picks), np.concatenate(weights)
        self._problem, self._types = problem, problem.type_of[chosen]
        self._costs, self._budget = cost_rows(problem)[chosen], usable_budget(problem)
        self.steps = np.arange(len(Horizon.of(problem).weights))[-MOST_SWEEPS:]
        crowd = Problem([problem.arms[arm] for arm in chosen], LARGEST_NUMBER, 1, len(self.steps))
        self._simulator = Simulator(crowd, 1)

    def play(
        self, view: Outlook, prices: Floats, noted: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Ints]:
        """The prices `[step]` that clear, and about so many beliefs `_in_blocks`."""
        simulator, size, cleared = self._simulator, len(self._types), prices.copy()
        table = step_values(self._problem, view, view.rehearsed).table._replace(type_of=self._types)
        shares = (1 / (_EARLY + np.arange(len(prices)))).cumsum()
        counts = np.diff((noted * shares / shares[-1]).astype(np.int64), prepend=0)
        beliefs, blocks = [], []
        simulator.reset(rng.bit_generator.random_raw(1))
        for index, step in enumerate(self.steps.tolist()):
            check_stop()
            values, softness = table.at(simulator.beliefs, step)[0], _SOFTNESS * view.step_gain
            terms = at_step(self._budget, step), prices[index], softness, True
            policy, cleared[index] = affordable_policy(values, self._costs, self._weights, *terms)
            draws = rng.random((size, 1)) * policy.sum(axis=1, keepdims=True)
            actions = (policy.cumsum(axis=1) <= draws).sum(axis=1)
            # Half of those noted are arms that act, which under a tight budget are few.
            odds = 1 + (actions > 0) * size / max(np.count_nonzero(actions), 1)
            arms = np.unique(rng.choice(size, counts[index], p=odds / odds.sum()))
            rows, own = _in_blocks(table, simulator.beliefs[0, arms], self._types[arms])
            beliefs.append(rows)
            blocks.append(own)
            simulator.step(actions[None], cut=True)
        return cleared, np.concatenate(beliefs), np.concatenate(blocks)


def _in_blocks(table: VectorTable, beliefs: Floats, types: Ints) -> tuple[Floats, Ints]:
    """`[belief, place]`, and each one's block."""
    blocks, offsets = table.blocks, table.blocks.state_starts[table.group_of[types]]
    own = blocks.block_of[blocks.corner_of[offsets + beliefs.argmax(axis=1)]]
    corners = blocks.corner_starts[own, None] + np.arange(blocks.max_size)
    rows = np.take_along_axis(beliefs, blocks.state_of.take(corners, mode="clip"), axis=1)
    return rows * (corners < blocks.corner_starts[own + 1, None]), own


def _spread_out(beliefs: Floats, count: int, rng: np.random.Generator) -> Floats:
    """So many, each drawn by its squared Hellinger distance from those before (k-means++)."""
    roots, distances = np.sqrt(beliefs), np.ones(len(beliefs))
    chosen: list[int] = []
    while len(chosen) < count and distances.any():
        chosen.append(rng.choice(len(beliefs), p=distances / distances.sum()))
        apart = 1 - np.einsum("bs,s->b", roots, roots[chosen[-1]])
        distances = np.minimum(distances, apart) * (apart > 1e-9)
    return beliefs[chosen]


def _with_points(graphs: list[Graph], by_block: list[Floats]) -> list[Graph]:
    larger = []
    for graph in graphs:
        own, by_block = by_block[: len(graph.centres)], by_block[len(graph.centres) :]
        rows = np.concatenate(own)
        firsts = np.repeat(graph.bundle.blocks.corner_starts[:-1], list(map(len, own)))
        row, place = np.nonzero(rows)
        starts = np.searchsorted(row, np.arange(len(rows) + 1))
        added = Beliefs(starts, (firsts[row] + place).astype(np.uint32), rows[row, place])
        larger.append(with_nodes(*with_targets(graph, added)) if len(rows) else graph)
    return larger
