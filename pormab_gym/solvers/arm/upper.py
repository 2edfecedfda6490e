"""Solving a belief graph's MDP: values that bound the arm's from above, and who is where."""

import numpy as np

from ...arrays import Floats
from ...compiled import kernel, leaf
from .graph import Graph, arrivals, backup, interpolate

MOST_SWEEPS = 20_000  # at an infinite horizon; the bounds hold wherever the sweeps stop
SOFTMAX_REACH = 25  # temperatures behind the best, where a weight is under 1e-10 and left out


@leaf
def sweep(
    graph: Graph,
    following: Floats,
    price: float,
    discount: float,
    temperature: float,
    values: Floats,
    policy: Floats,
    future: Floats,
) -> None:
    """One Bellman step from `following[node]` to `values[node]` and `policy[node, action]`.

    At a positive temperature the maximum is a softmax, which is smooth in the price.
    """
    interpolate(graph, following, future)
    actions = len(graph.costs)
    for node in range(len(values)):
        best, chosen = -np.inf, 0
        for action in range(actions):
            value = backup(graph, future, discount, node, action) - price * graph.costs[action]
            policy[node, action] = value
            if value > best:
                best, chosen = value, action
        total = 1.0
        for action in range(actions):
            behind = best - policy[node, action]
            policy[node, action] = action == chosen
            if action != chosen and behind < SOFTMAX_REACH * temperature:
                policy[node, action] = np.exp(-behind / temperature)
                total += policy[node, action]
        if total > 1:
            best += temperature * np.log(total)
            for action in range(actions):
                policy[node, action] /= total
        values[node] = best


@kernel
def backward_induction(
    graph: Graph, prices: Floats, discount: float, temperature: float
) -> tuple[Floats, Floats]:
    """`values[step + 1, node]` and `policy[step, node, action]` for `prices[step]`."""
    nodes, actions = graph.rewards.shape
    values, policy = np.zeros((len(prices) + 1, nodes)), np.empty((len(prices), nodes, actions))
    future = np.empty(len(graph.beliefs))
    for step in range(len(prices) - 1, -1, -1):
        following, price = values[step + 1], prices[step]
        sweep(graph, following, price, discount, temperature, values[step], policy[step], future)
    return values, policy


@kernel
def action_scores(graph: Graph, following: Floats, discount: float, scores: Floats) -> None:
    """Fill `scores[node, action]` from the next step's values. No price is taken off."""
    future = np.empty(len(graph.beliefs))
    interpolate(graph, following, future)
    for node in range(len(scores)):
        for action in range(len(graph.costs)):
            scores[node, action] = backup(graph, future, discount, node, action)


@leaf
def _flow(graph: Graph, occupancy: Floats, scale: float, mass: Floats, arrived: Floats) -> None:
    """Write to `mass[node]` where `occupancy[node, action]` is one step on, times `scale`."""
    arrivals(graph, occupancy, arrived)
    for node in range(len(mass)):
        mass[node] = 0.0
    for target in range(len(arrived)):
        if arrived[target] > 0:
            share = scale * arrived[target]
            for link in range(graph.degrees[target]):
                mass[graph.links[target, link]] += share * graph.weights[target, link]


@kernel
def occupancy_by_step(
    graph: Graph, start: Floats, policy: Floats, discount: float
) -> tuple[float, Floats]:
    """Turn `policy[step, node, action]` into discounted occupancies, in place.

    Returns the discounted reward, and the discounted spend of each step.
    """
    steps, nodes, actions = policy.shape
    mass, arrived = start.copy(), np.empty(len(graph.beliefs))
    reward, spend = 0.0, np.zeros(steps)
    for step in range(steps):
        spent = 0.0
        for node in range(nodes):
            for action in range(actions):
                policy[step, node, action] *= mass[node]
                reward += policy[step, node, action] * graph.rewards[node, action]
                spent += policy[step, node, action] * graph.costs[action]
        spend[step] = spent
        _flow(graph, policy[step], discount, mass, arrived)
    return reward, spend


@kernel
def value_iteration(
    graph: Graph, values: Floats, price: float, discount: float, tolerance: float
) -> tuple[Floats, float]:
    """Infinite-horizon value iteration from `values`, which end up above the MDP's.

    Returns the greedy `policy[node, action]`, and by how much at most the values are too high.
    Both follow from MacQueen's bounds, so they hold however early the iteration stops.
    """
    policy, future = np.empty(graph.rewards.shape), np.empty(len(graph.beliefs))
    after, reach, excess = np.empty(len(values)), discount / (1 - discount), np.inf
    for _ in range(MOST_SWEEPS):
        sweep(graph, values, price, discount, 0.0, after, policy, future)
        least, most = np.inf, -np.inf
        for node in range(len(values)):
            change = after[node] - values[node]
            least, most = min(least, change), max(most, change)
        for node in range(len(values)):
            values[node] = after[node] + reach * most
        # The excess falls at every sweep, until rounding is all that is left of it.
        before, excess = excess, reach * (most - least)
        if excess <= tolerance or excess >= before:
            break
    return policy, excess


@kernel
def stationary_occupancy(
    graph: Graph, start: Floats, policy: Floats, discount: float, accuracy: float
) -> Floats:
    """A stationary policy's discounted `occupancy[node, action]`, to a relative `accuracy`."""
    nodes, actions = policy.shape
    occupancy, now = np.zeros((nodes, actions)), np.empty((nodes, actions))
    mass, after, arrived = start.copy(), np.empty(nodes), np.empty(len(graph.beliefs))
    weight = 1.0
    for step in range(MOST_SWEEPS):
        for node in range(nodes):
            for action in range(actions):
                now[node, action] = mass[node] * policy[node, action]
        _flow(graph, now, 1.0, after, arrived)
        moved = 0.0
        for node in range(nodes):
            moved += abs(after[node] - mass[node])
            mass[node] = after[node]
        last = weight * moved <= accuracy * (1 - discount) or step == MOST_SWEEPS - 1
        share = weight / (1 - discount) if last else weight  # the rest of time, as it is now
        for node in range(nodes):
            for action in range(actions):
                occupancy[node, action] += share * now[node, action]
        if last:
            break
        weight *= discount
    return occupancy
