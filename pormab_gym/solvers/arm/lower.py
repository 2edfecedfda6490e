"""Point-based backups on a belief graph's nodes (Pineau, Gordon and Thrun 2003).

Each node holds a *plan*: a real policy, with its exact value in each state (an alpha vector) and
its discounted spend in each state. A backup puts one more step in front of existing plans, so
every plan is real, and bounds the arm's value from below. Keeping the spend beside the value
makes a plan usable at any price.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices
from ...compiled import kernel, leaf
from ...model.dynamics import expect_next
from ...model.tables import REWARDS, Tables
from .envelope import best_vectors, dot
from .graph import Graph, arrivals, backup, copy_rows, interpolate

NO_STEPS = np.empty((0, 0, 0))  # an occupancy for which no errors are collected
_SEARCH_SPEED = 8  # a search's products are vectorised, and about this many times as quick
_LEAST_REPEATS = 8  # sweeps between two searches, which are the dear part
_REPEATS_A_STEP = 0.2  # more of them for each discounted step, since values converge more slowly


class Plans(NamedTuple):
    values: Floats  # [node, state], net of the price
    spends: Floats  # [node, state]; without rows if spends are not tracked
    actions: Indices  # [node]: the plan's first action
    choices: Indices  # [target]: the node whose plan is followed from here
    future: Floats  # [target]: that plan's value here


def empty_plans(graph: Graph, spends: bool) -> Plans:
    """The plans for no steps at all."""
    nodes, (targets, states) = len(graph.nodes), graph.beliefs.shape
    return Plans(
        np.zeros((nodes, states)),
        np.zeros((nodes if spends else 0, states)),
        np.zeros(nodes, np.uint32),
        np.zeros(targets, np.uint32),
        np.zeros(targets),
    )


@leaf
def _choose_nearby(graph: Graph, plans: Plans) -> None:
    """Give each target the best plan among its last choice and its linked nodes."""
    for target in range(len(graph.beliefs)):
        chosen = plans.choices[target]
        best = dot(plans.values, chosen, graph.beliefs, target)
        for link in range(graph.degrees[target]):
            node = graph.links[target, link]
            value = dot(plans.values, node, graph.beliefs, target)
            chosen = node if value > best else chosen
            best = max(best, value)
        plans.choices[target], plans.future[target] = chosen, best


@kernel
def choose_best(graph: Graph, plans: Plans) -> None:
    """Give each target the best of all plans."""
    best_vectors(plans.values, graph.beliefs, plans.future, plans.choices)


@leaf
def _best_action(graph: Graph, plans: Plans, price: float, discount: float, node: int) -> int:
    best, chosen = -np.inf, 0
    for action in range(len(graph.costs)):
        value = backup(graph, plans.future, discount, node, action) - price * graph.costs[action]
        if value > best:
            best, chosen = value, action
    return chosen


@leaf
def _backup(
    tables: Tables,
    graph: Graph,
    plans: Plans,
    node: int,
    action: int,
    price: float,
    discount: float,
    rows: Indices,
    work: Floats,
) -> None:
    """Plan `action`, then each target's choice. Its value goes to `work[0]`, its spend to `[1]`."""
    states, cost = work.shape[1], graph.costs[action]
    for signal in range(len(rows)):
        rows[signal] = plans.choices[graph.successors[node, action, signal]]
    expect_next(tables, action, plans.values, rows, work[0], work[2])
    rewards = tables.layout[0, REWARDS] + action * states
    for state in range(states):
        work[0, state] = tables.numbers[rewards + state] - price * cost + discount * work[0, state]
    if len(plans.spends):
        expect_next(tables, action, plans.spends, rows, work[1], work[2])
        for state in range(states):
            work[1, state] = cost + discount * work[1, state]


@kernel
def add_errors(graph: Graph, plans: Plans, occupancy: Floats, errors: Floats) -> None:
    """Add to `errors` each target's inflow times what its links overstate.

    Measured on the plans' values, the errors account for the whole gap between the two sides.
    """
    arrived, linked = np.empty(len(errors)), np.empty(len(errors))
    at_nodes = np.empty(len(graph.nodes))
    for node in range(len(at_nodes)):
        at_nodes[node] = plans.future[graph.nodes[node]]
    arrivals(graph, occupancy, arrived)
    interpolate(graph, at_nodes, linked)
    for target in range(len(errors)):
        errors[target] += arrived[target] * max(linked[target] - plans.future[target], 0.0)


@leaf
def search_period(graph: Graph) -> int:
    """Sweeps between searches of all plans, so that these take about half of the time."""
    return int(1 + len(graph.nodes) // (_SEARCH_SPEED * (graph.beliefs.shape[1] + 1)))


@kernel
def backups(
    tables: Tables,
    graph: Graph,
    plans: Plans,
    prices: Floats,
    discount: float,
    period: int,
    occupancy: Floats,
    errors: Floats,
) -> None:
    """Put `len(prices)` steps in front of the plans, the last price first.

    All plans are searched every `period` steps; at 0, the caller has made the choices. If
    `occupancy[step, node, action]` has steps, the errors are collected on the way.
    """
    values, spends = np.empty(plans.values.shape), np.empty(plans.spends.shape)
    rows = np.empty(graph.chances.shape[2], np.uint32)
    work = np.empty((3, graph.beliefs.shape[1]))
    for step in range(len(prices) - 1, -1, -1):
        if period and step % period == 0:
            choose_best(graph, plans)
        elif period:
            _choose_nearby(graph, plans)
        if len(occupancy):
            add_errors(graph, plans, occupancy[step], errors)
        for node in range(len(values)):
            action = plans.actions[node] = _best_action(graph, plans, prices[step], discount, node)
            _backup(tables, graph, plans, node, action, prices[step], discount, rows, work)
            copy_rows(work, values[node:], 1)
            if len(spends):
                copy_rows(work[1:], spends[node:], 1)
        copy_rows(values, plans.values, len(values))
        copy_rows(spends, plans.spends, len(spends))


@kernel
def endless_backups(
    tables: Tables,
    graph: Graph,
    plans: Plans,
    price: float,
    discount: float,
    tolerance: float,
    most_sweeps: int,
) -> None:
    """Improve endless plans in place, until a sweep gains at most `tolerance` at every node.

    Most sweeps keep each node's action and choices, as in modified policy iteration.
    """
    rows, work = np.empty(graph.chances.shape[2], np.uint32), np.empty((3, plans.values.shape[1]))
    actions, repeats = plans.actions.copy(), 0
    period = _LEAST_REPEATS + 2 * search_period(graph) + int(_REPEATS_A_STEP / (1 - discount))
    for _ in range(most_sweeps):
        searching = repeats == 0
        if searching:
            choose_best(graph, plans)
            repeats = period
        gain = 0.0
        for node in range(len(actions) - 1, -1, -1):  # later nodes mostly lie deeper
            if searching:
                actions[node] = _best_action(graph, plans, price, discount, node)
            _backup(tables, graph, plans, node, actions[node], price, discount, rows, work)
            target, beliefs = graph.nodes[node], graph.beliefs
            rise = dot(work, 0, beliefs, target) - dot(plans.values, node, beliefs, target)
            if rise >= 0:
                gain, plans.actions[node] = max(gain, rise), actions[node]
                copy_rows(work, plans.values[node:], 1)
                copy_rows(work[1:], plans.spends[node:], 1)
        if searching and gain <= tolerance:
            break
        repeats = 0 if gain <= tolerance else repeats - 1
    choose_best(graph, plans)


@kernel
def action_vectors(tables: Tables, graph: Graph, plans: Plans, discount: float) -> Floats:
    """`[action, node, state]`: each action, free of charge, followed by the best plans."""
    choose_best(graph, plans)
    nodes, actions, signals = graph.chances.shape
    states = plans.values.shape[1]
    values = np.empty((actions, nodes, states))
    rows, work = np.empty(signals, np.uint32), np.empty((3, states))
    for action in range(actions):
        for node in range(nodes):
            _backup(tables, graph, plans, node, action, 0.0, discount, rows, work)
            copy_rows(work, values[action, node:], 1)
    return values
