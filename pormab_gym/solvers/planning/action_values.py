"""Point-based values for planners: what each action is worth, with later spending priced."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints
from ...model.arm import Arm
from ...model.problem import Problem
from ...threads import each
from ..arm.graph import Graph, is_exact, is_observed
from ..arm.growth import cover
from ..arm.solver import ArmSolver
from ..arm.stages import sets_by_stage
from ..bounds.lagrangian import standard_one_price
from ..bounds.relaxation import MANY_TYPES
from ..cache import once_per_problem
from ..horizon import Horizon
from .vector_table import VectorTable, tabulate

SLACK = 0.005  # a vector is dropped if it adds less than this share of `step_gain`
PASS_WORK = 1e5  # about what planning one arm type at one price takes, in arm steps
_POINTS = 100  # beliefs an arm type: plans need far fewer than proofs
_MOST_SWEEPS = 2048  # with more steps left than this, the values count as endless


@once_per_problem
def planning_graphs(problem: Problem) -> list[Graph]:
    """The bound's graphs while they were small, filled out where other policies lead."""

    def filled(solver: ArmSolver) -> Graph:
        points = min(_POINTS, solver.points)
        if len(solver.coarse.nodes) >= solver.arm.n_states + points:
            return solver.coarse
        return cover(solver.arm, solver.coarse, solver.roots, points)

    solvers = standard_one_price(problem).solvers
    return each(filled, solvers, PASS_WORK * len(solvers))


def step_gain(problem: Problem) -> float:
    """The most that acting adds to one arm in one step, on average: the scale of what matters."""
    relaxation = standard_one_price(problem)
    return max(relaxation.gain, 0.0) / problem.n_arms / relaxation.horizon.length


def stages_of(problem: Problem, endless: bool = False) -> Ints:
    """1, 2, 3, 4, 6, 8, 12, ...: the values change ever more slowly with the steps left."""
    if endless and problem.discount < 1:
        return np.array([_MOST_SWEEPS])
    last = min(Horizon.of(problem).steps or 0, _MOST_SWEEPS)
    if len(problem.arm_types) > MANY_TYPES:
        return np.unique([min(2, last), last])
    return np.unique(np.minimum(np.outer(2 ** np.arange(_MOST_SWEEPS.bit_length()), [1, 3]), last))


def staged_values(
    problem: Problem, prices: Floats, stages: Ints, by_action: bool = True, slack: float = SLACK
) -> VectorTable:
    """A variant for each of `prices[type, price]`. An action's own cost is not charged.

    Without `by_action`, each slot has one set: the best value.
    """
    graphs, tolerance = planning_graphs(problem), slack * step_gain(problem)

    def sets_of(arm_type: int) -> list[list[Floats]]:
        arm, graph, slots = problem.arm_types[arm_type], graphs[arm_type], []
        within = 0.0 if is_observed(arm) and is_exact(graph) else tolerance
        for price in prices[arm_type]:
            steps = np.full(stages[-1], price), problem.discount, stages
            slots += sets_by_stage(arm, graph, *steps, within, by_action, noise=1e-13)
        return slots

    return tabulate(problem, sets_of, stages, PASS_WORK * prices.size)


@once_per_problem
def values_at_price(problem: Problem, price: float) -> VectorTable:
    return staged_values(problem, np.full((len(problem.arm_types), 1), price), stages_of(problem))


def _resting(arm: Arm, discount: float, steps: int) -> Floats:
    """`[action, state]`: an action's reward, and that of `steps` passive steps after it."""
    rest = np.zeros(arm.n_states)
    for _ in range(steps):
        rest = arm.rewards[0] + discount * arm.moves.expectation(rest)[0]
    return arm.rewards + discount * arm.moves.expectation(rest)


def resting_values(problem: Problem, steps: Sequence[int]) -> VectorTable:
    """A variant for each count of passive `steps` that follow the action."""
    found = [[_resting(arm, problem.discount, n) for n in steps] for arm in problem.arm_types]
    return tabulate(problem, lambda arm_type: [list(own[:, None]) for own in found[arm_type]])
