"""What planners start from, and their backward passes over it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats
from ...model.problem import Problem
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph, is_exact
from ..graph.finite_backups import FiniteBackups, Pruning
from ..graph.groups import Groups
from ..graph.smoothing import NO_SMOOTHING, Smoothing
from ..horizon import Horizon
from ..prices import charges_at, costs_by_arm
from .vector_table import VectorTable, table_of_plans

SLACK = 0.005  # a vector is dropped if it adds less than this share of `step_gain`
MOST_SWEEPS = 2048  # with more steps left than this, the values count as endless
_MOST_VECTORS = 48  # in one set, beside one a state: it caps the time of a look-up


class Outlook(NamedTuple):
    """What planners take from the bound with one price, or from a rehearsal."""

    price: float
    step_gain: float  # the most that acting adds to one arm in one step, on average
    gain: float  # the most that any policy adds to the passive value
    dearest: float  # the most that the arms can spend in a step
    groups: Groups
    graphs: list[Graph]  # the bound's while they were small, filled out where other policies lead
    # [step]: if there was a rehearsal, the prices that cleared in its last steps. AlphaVectors then
    # look no further ahead than so many steps.
    rehearsed: Floats = np.zeros(0)
    vectors: int = 0  # the most in one set, if not the usual


class StepValues(NamedTuple):
    """Each slot is a backup of the one before it. An action's own cost is not charged."""

    table: VectorTable
    prices: Floats  # [slot]


def planning_stages(
    problem: Problem,
    view: Outlook,
    graph: Graph,
    slack: float = SLACK,
    smoothing: Smoothing = NO_SMOOTHING,
) -> FiniteBackups:
    """At all of a planning graph's nodes. Arms whose every belief is a corner get exact values."""
    blocks = graph.bundle.blocks
    observed = is_exact(graph) and graph.mdp.edge_targets.max() < len(blocks.block_of)
    tolerance = 0.0 if observed else slack * view.step_gain
    pruning = Pruning(
        tolerance, view.vectors or _MOST_VECTORS + blocks.max_size, relative_tolerance=1e-13
    )
    every = np.arange(len(graph.nodes))
    return FiniteBackups(graph, every, problem.discount, pruning, smoothing)


def step_values(
    problem: Problem, view: Outlook, prices: Floats, smoothing: Smoothing = NO_SMOOTHING
) -> StepValues:
    """For the `prices[step]` of the last steps that matter. Earlier ones count as the first."""

    def steps(index: int) -> Iterator[AlphaVectors]:
        passes = planning_stages(problem, view, view.graphs[index], smoothing=smoothing)
        costs = costs_by_arm(view.graphs[index].bundle.tables)
        for price in prices[::-1]:
            passes.advance(charges_at(np.array([price]), costs), by_action=True)
            yield passes.vectors_by_action()

    unplanned = problem.horizon - len(Horizon.of(problem).weights)  # too far discounted to matter
    stages = np.arange(1, len(prices) + 1) + unplanned
    table = table_of_plans(problem, view.groups, view.graphs, steps, stages)
    return StepValues(table, prices[::-1].copy())
