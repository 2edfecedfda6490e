"""The price at which planners plan, and the beliefs, or points, at which they make backups.

Usually both come from the one-price bound: its price, and the nodes of its belief graphs while
they were still small.

Those graphs mislead if an arm has much to learn, as with hidden kinds. Each interpolation in a
graph gives a little of the state away, so its price is wrong, and its nodes are the beliefs of an
arm that knows too much. That shows as a gap between the graph's value and that of the alpha
vectors at its nodes. The price and the points then come from a simulation, in rounds:

1. Make backups at the present points and prices.
2. Simulate a sample of the arms with exact beliefs. They act on those values, at the price that
   clears each step's budget.
3. Take the new points from the beliefs that they met, and move the prices to those that cleared.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._jit.threads import check_stop, parallel_map
from ..._util.arrays import Floats, Ints
from ..._util.errors import check_real
from ..._util.progress import report_progress
from ...model.budget import at_step
from ...model.checks import LARGEST_NUMBER
from ...model.problem import Problem
from ...model.simulator import Simulator
from ..allocation.allocator import cost_rows, usable_budget
from ..cache import once_per_problem
from ..dual.fluid import affordable_policy
from ..dual.lagrangian import first_search
from ..graph.belief_graph import Graph, with_nodes, with_targets
from ..graph.bundle import Beliefs
from ..graph.growth import cover
from ..graph.upper_bound import backward_induction
from ..horizon import Horizon
from ..prices import charges_at, costs_by_arm
from . import tuning
from .backups import PlanningBasis, planning_backups, step_values
from .vector_table import VectorTable

_BUNDLE_WORK = 1e5  # One bundle takes about as long as this many arm steps, so threads pay.
_PRODUCT_WORK = 0.35  # An entry of a matrix product takes this many operations.

SIMULATED_NOTE = (
    "The bound's belief graphs are too optimistic to plan with, so the planner takes its prices "
    "and beliefs from a simulation."
)
REVEALED_NOTE = (
    "The densest arms are too large for a belief graph, so the planner values them as if their "
    "states were seen."
)
MANY_TYPES_NOTE = (
    f"More than {tuning.MANY_TYPES} arm types share no solve, so the planner's tables of values "
    "are coarser."
)


@once_per_problem("planning")
def planning_basis(problem: Problem) -> PlanningBasis:
    search = first_search(problem)

    def with_enough_points(bundle: int) -> Graph:
        """Add beliefs to which other policies lead than the bound's."""
        graph, n_points = search.small_graphs[bundle], search.planning_points[bundle]
        has_enough = len(graph.nodes) >= len(graph.bundle.blocks.block_of) + n_points
        return graph if has_enough else cover(graph, n_points)

    n_bundles = len(search.small_graphs)
    graphs = parallel_map(with_enough_points, range(n_bundles), _BUNDLE_WORK * n_bundles)
    gain = max(search.proof.gain, 0.0)
    basis = PlanningBasis(
        price=float(search.proof.prices[0]),
        step_gain=gain / problem.n_arms / search.horizon.length,
        gain=gain,
        max_spend=search.max_spend,
        groups=search.groups,
        graphs=graphs,
    )
    if gain > 2 * search.proof.margin.constant and _can_simulate(problem, basis):
        horizon = Horizon(problem.discount, min(len(search.horizon.weights), tuning.GAP_STEPS))
        gap_of = functools.partial(_value_gap, problem, basis, horizon)
        gap = sum(parallel_map(gap_of, graphs, _BUNDLE_WORK * n_bundles))
        if gap > tuning.MAX_TRUSTED_GAP * gain * horizon.length / search.horizon.length:
            return simulated_basis(problem, basis)
    return basis


def has_many_types(problem: Problem) -> bool:
    return bool(planning_basis(problem).groups.group_of.max() >= tuning.MANY_TYPES)


def price_or_default(problem: Problem, price: float | None) -> float:
    """Check a planner's `price` option, which defaults to the price of the planning basis."""
    return planning_basis(problem).price if price is None else check_real("price", price, 0)


def basis_notes(problem: Problem) -> tuple[str, ...]:
    """Return a sentence for each way in which the planning basis is not the usual one."""
    basis, notes = planning_basis(problem), []
    if basis.is_simulated:
        notes.append(SIMULATED_NOTE)
    if basis.groups.states_revealed:
        notes.append(REVEALED_NOTE)
    return tuple(notes)


def table_notes(problem: Problem) -> tuple[str, ...]:
    """Return `basis_notes` for a planner whose tables also get coarser with many types."""
    notes = basis_notes(problem)
    return (*notes, MANY_TYPES_NOTE) if has_many_types(problem) else notes


def _value_gap(problem: Problem, basis: PlanningBasis, horizon: Horizon, graph: Graph) -> float:
    """Return by how much a graph's value exceeds that of the alpha vectors at its nodes."""
    prices = horizon.constant(tuning.GAP_PRICE_FACTOR * basis.price)
    charges = charges_at(prices, costs_by_arm(graph.bundle.tables))
    backups = planning_backups(problem, basis, graph)
    backups.advance(charges)
    lower = backups.vectors().best(graph.bundle.blocks, graph.beliefs, graph.roots).values
    upper = backward_induction(graph.mdp, charges, horizon.discount).start_values[graph.roots]
    return float(((upper - lower) * graph.bundle.root_weights).sum())


class _SimulationSize(NamedTuple):
    """The largest simulation that the limits on work allow."""

    n_points: int  # in each block
    n_planned_steps: int
    n_arms: int
    n_rounds: int

    @classmethod
    def of(cls, problem: Problem, basis: PlanningBasis) -> "_SimulationSize":
        n_steps = min(len(Horizon.of(problem).weights), tuning.MAX_PLANNED_STEPS)
        entry_work = _PRODUCT_WORK * tuning.SIMULATED_MAX_VECTORS
        backup_work = 0.0  # for one point in every block
        look_up_work = 0.0  # for one arm
        for graph in basis.graphs:
            n_actions, blocks = graph.mdp.n_actions, graph.bundle.blocks
            n_entries = graph.beliefs.support_sizes[graph.targets_of(graph.centres)].sum()
            backup_work += entry_work * (n_entries + (1 + n_actions) * len(blocks.block_of))
            look_up_work = max(look_up_work, entry_work * n_actions * blocks.max_size / 2)
        n_backups = tuning.ROUND_BACKUP_WORK / backup_work
        n_points = min(
            n_backups / min(n_steps, tuning.MIN_LOOKAHEAD_STEPS),
            tuning.MAX_SIMULATED_POINTS,
            tuning.MAX_TOTAL_SIMULATED_POINTS / _count_blocks(basis),
        )
        n_planned_steps = min(round(n_backups / n_points), n_steps)
        arm_work = n_steps * (look_up_work + 10 * problem.belief_shape[1])
        n_arms = np.clip(tuning.ROUND_SIMULATION_WORK / arm_work, *tuning.SIMULATED_ARMS)
        round_work = backup_work * n_points * n_planned_steps + arm_work * n_arms
        n_rounds = np.clip(tuning.TOTAL_SIMULATION_WORK / round_work, *tuning.SIMULATION_ROUNDS)
        return cls(int(n_points), n_planned_steps, int(n_arms), int(n_rounds))


def _count_blocks(basis: PlanningBasis) -> int:
    return sum(len(graph.centres) for graph in basis.graphs)


def _can_simulate(problem: Problem, basis: PlanningBasis) -> bool:
    if basis.groups.states_revealed:
        return False
    return _SimulationSize.of(problem, basis).n_points >= tuning.MIN_SIMULATED_POINTS


def simulated_basis(problem: Problem, initial: PlanningBasis) -> PlanningBasis:
    """Improve on `initial` by simulation, with a random stream that no episode uses."""
    size = _SimulationSize.of(problem, initial)
    population = _SampledPopulation(problem, size.n_arms, initial)
    rng = np.random.default_rng(0)
    width = max(graph.bundle.blocks.max_size for graph in initial.graphs)
    points: list[Floats] = [np.zeros((0, width))] * _count_blocks(initial)  # [block][point, state]
    n_candidates = tuning.CANDIDATES_PER_POINT * size.n_points * len(points)
    prices, planned_steps = np.full(len(population.steps), initial.price), -size.n_planned_steps
    basis = initial._replace(
        simulated_prices=prices[planned_steps:], max_vectors=tuning.SIMULATED_MAX_VECTORS
    )
    for round_ in range(size.n_rounds):
        report_progress(round_ / size.n_rounds)
        clearing_prices, beliefs, block_of = population.simulate(basis, prices, n_candidates, rng)
        points = [
            _spread_out(np.concatenate([earlier, beliefs[block_of == block]]), size.n_points, rng)
            for block, earlier in enumerate(points)
        ]
        n_averaged = max(round_ + 1 - (size.n_rounds - tuning.AVERAGED_ROUNDS), 1)
        prices = prices + (clearing_prices - prices) / n_averaged
        graphs = _with_points(initial.graphs, points)
        basis = basis._replace(graphs=graphs, simulated_prices=prices[planned_steps:])
    weights = Horizon(problem.discount, len(prices)).weights
    return basis._replace(price=float(np.average(prices, weights=weights)))


class _SampledPopulation:
    """A stratified sample of each group's arms. With its weights it keeps the budget on average."""

    def __init__(self, problem: Problem, n_arms: int, basis: PlanningBasis) -> None:
        group_of = basis.groups.group_of[problem.type_of]
        order = np.lexsort((problem.type_of, basis.groups.scales[problem.type_of], group_of))
        samples, weights = [], []
        for members in np.split(order, np.flatnonzero(np.diff(group_of[order])) + 1):
            count = max(round(n_arms * len(members) / problem.n_arms), 1)
            evenly_spaced = (np.arange(count) + 0.5) * len(members) / count
            samples.append(members[evenly_spaced.astype(np.int64)])
            weights.append(np.full(count, len(members) / count))
        sample = np.concatenate(samples)
        self.steps = np.arange(len(Horizon.of(problem).weights))[-tuning.MAX_PLANNED_STEPS :]
        self._problem = problem
        self._weights = np.concatenate(weights)
        self._type_of = problem.type_of[sample]
        self._costs = cost_rows(problem)[sample]
        self._budget = usable_budget(problem)
        arms = [problem.arms[arm] for arm in sample]
        self._simulator = Simulator(Problem(arms, LARGEST_NUMBER, 1, len(self.steps)), 1)

    def simulate(
        self, basis: PlanningBasis, prices: Floats, n_recorded: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Ints]:
        """Play one episode, and record about `n_recorded` of its beliefs.

        Returns the clearing `prices[step]`, `beliefs[belief, position in its block]`, and each
        belief's block.
        """
        simulator, n_arms, clearing_prices = self._simulator, len(self._type_of), prices.copy()
        table = step_values(self._problem, basis, basis.simulated_prices).table
        table = table._replace(type_of=self._type_of)
        cumulative = (1 / (tuning.RECORDING_DELAY + np.arange(len(prices)))).cumsum()
        n_by_step = np.diff((n_recorded * cumulative / cumulative[-1]).astype(np.int64), prepend=0)
        temperature = tuning.SIMULATION_TEMPERATURE * basis.step_gain
        beliefs, blocks = [], []
        simulator.reset(rng.bit_generator.random_raw(1))
        for index, step in enumerate(self.steps.tolist()):
            check_stop()
            values, budget = table.at(simulator.beliefs, step)[0], at_step(self._budget, step)
            policy, clearing_prices[index] = affordable_policy(
                values, self._costs, self._weights, budget, prices[index], temperature, clear=True
            )
            draws = rng.random((n_arms, 1)) * policy.sum(axis=1, keepdims=True)
            actions = (policy.cumsum(axis=1) <= draws).sum(axis=1)
            # Half of the recorded arms are ones that act, which under a tight budget are few.
            odds = 1 + (actions > 0) * n_arms / max(np.count_nonzero(actions), 1)
            arms = np.unique(rng.choice(n_arms, n_by_step[index], p=odds / odds.sum()))
            rows, block_of = _within_blocks(table, simulator.beliefs[0, arms], self._type_of[arms])
            beliefs.append(rows)
            blocks.append(block_of)
            simulator.step(actions[None], cut=True)
        return clearing_prices, np.concatenate(beliefs), np.concatenate(blocks)


def _within_blocks(table: VectorTable, beliefs: Floats, type_of: Ints) -> tuple[Floats, Ints]:
    """Return the beliefs as `[belief, position in its block]`, and each one's block."""
    blocks, offsets = table.blocks, table.blocks.state_starts[table.group_of[type_of]]
    block_of = blocks.block_of[blocks.corner_of[offsets + beliefs.argmax(axis=1)]]
    corners = blocks.corner_starts[block_of, None] + np.arange(blocks.max_size)
    rows = np.take_along_axis(beliefs, blocks.state_of.take(corners, mode="clip"), axis=1)
    return rows * (corners < blocks.corner_starts[block_of + 1, None]), block_of


def _spread_out(beliefs: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw `count` beliefs as k-means++ does, by squared Hellinger distance from those so far."""
    roots, distances = np.sqrt(beliefs), np.ones(len(beliefs))
    chosen: list[int] = []
    while len(chosen) < count and distances.any():
        chosen.append(rng.choice(len(beliefs), p=distances / distances.sum()))
        to_latest = 1 - np.einsum("bs,s->b", roots, roots[chosen[-1]])
        distances = np.minimum(distances, to_latest) * (to_latest > 1e-9)
    return beliefs[chosen]


def _with_points(graphs: list[Graph], points: list[Floats]) -> list[Graph]:
    """Return the graphs with `points[block][point, position]` as further nodes."""
    larger_graphs, first_block = [], 0
    for graph in graphs:
        by_block = points[first_block : first_block + len(graph.centres)]
        first_block += len(graph.centres)
        rows = np.concatenate(by_block)
        first_corners = np.repeat(graph.bundle.blocks.corner_starts[:-1], list(map(len, by_block)))
        row, position = np.nonzero(rows)
        starts = np.searchsorted(row, np.arange(len(rows) + 1))
        corners = (first_corners[row] + position).astype(np.uint32)
        added = Beliefs(starts, corners, rows[row, position])
        larger_graphs.append(with_nodes(*with_targets(graph, added)) if len(rows) else graph)
    return larger_graphs
