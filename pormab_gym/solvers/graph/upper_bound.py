"""Solving a belief graph's MDP: values that bound the arm's from above, and who is where."""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, leaf, routine
from ..._jit.simd import LANES
from ..._jit.threads import check_stop, runs
from ..._util.arrays import Floats, Ints
from .belief_graph import Mdp
from .sparse_loops import gather, gather_lanes, greater, lesser, scatter_lanes

MOST_SWEEPS = 20_000  # at an infinite horizon; the bounds hold wherever the sweeps stop
_SOFTMAX_REACH = 25  # temperatures behind the best, where a weight is under 1e-10 and left out

Four = tuple[float, float, float, float]


class Flows(NamedTuple):
    """Where a policy's arms go, discounted, in each of some periods."""

    reward: float
    spend: Floats  # [step]
    arrivals: Floats  # [period, target]
    visits: Floats  # [period, node]


def softmax(temperature: float) -> float:
    """The `softness` that stands for a softmax, which planners need for its long tails."""
    return -temperature


def sweep_work(mdp: Mdp) -> float:
    """The operations in one step over the whole MDP."""
    lanes = -(-mdp.costs.shape[1] // LANES)
    mixing = lanes * (float(mdp.degrees.sum()) + 4 * len(mdp.degrees))
    return float(mixing + len(mdp.chances) + 2 * mdp.costs.size)


def by_action(mdp: Mdp, *steps: int) -> Floats:
    """Zeros `[..., node, action]`, with room for a whole number of lanes."""
    nodes, actions = mdp.costs.shape
    return np.zeros((*steps, nodes, -(-actions // LANES) * LANES))


@bare_kernel
def node_values(mdp: Mdp, future: Floats, price: float, discount: float, values: Floats) -> None:
    """Fill `values[node, action]`, net of the price, from the next step's `future[target]`."""
    nodes, actions = mdp.costs.shape
    for node in range(nodes):
        for action in range(actions):
            values[node, action] = backup(mdp, future, price, discount, node, action)
        for lane in range(LANES - 1):  # never more are spare, and a fixed count is quicker
            spare = np.uint64(values.shape[1] - 1 - lane)
            values[node, spare] = -np.inf if np.int64(spare) >= actions else values[node, spare]


@leaf
def backup(
    mdp: Mdp, future: Floats, price: float, discount: float, node: int, action: int
) -> float:
    own, pair = np.uint64(node), np.uint64(node * mdp.costs.shape[1] + action)
    first, last = mdp.edges[pair], mdp.edges[pair + np.uint64(1)]
    total = gather(future, mdp.successors, mdp.chances, first, last - first)
    return float(mdp.rewards[own, action] - price * mdp.costs[own, action] + discount * total)


@leaf
def _mix(mdp: Mdp, values: Floats, target: int, lane: int) -> Four:
    """Four actions' values at a target."""
    first, count = mdp.starts[np.uint64(target)], np.int64(mdp.degrees[np.uint64(target)])
    mixed: Four = gather_lanes(values, mdp.links, mdp.weights, first, count, lane)
    return mixed


@leaf
def _soften_four(scores: Four, softness: float) -> tuple[float, Four]:
    """`soften` for up to four actions, without a branch that depends on the scores."""
    a, b, c, d = scores
    best = greater(greater(a, b), greater(c, d))
    if softness == 0:
        one = a == best
        two = (a != best) & (b == best)
        three = (greater(a, b) != best) & (c == best)
        return best, (1.0 * one, 1.0 * two, 1.0 * three, 1.0 - (one | two | three))
    scale = 1 / softness
    a, b, c, d = (a - best) * scale, (b - best) * scale, (c - best) * scale, (d - best) * scale
    upper, lower = lesser(greater(a, b), greater(c, d)), greater(lesser(a, b), lesser(c, d))
    two = greater(upper, lower) - 1
    three = two + lesser(upper, lower)
    level = greater(greater(-1.0, two * 0.5), greater(three * (1 / 3), (a + b + c + d - 1) * 0.25))
    a, b, c, d = (
        greater(a - level, 0.0),
        greater(b - level, 0.0),
        greater(c - level, 0.0),
        greater(d - level, 0.0),
    )
    return best + softness * (level + 0.5 * (1 + (a * a + b * b) + (c * c + d * d))), (a, b, c, d)


@routine
def _soften_all(mdp: Mdp, values: Floats, target: int, softness: float, mixed: Floats) -> float:
    for group in range(len(mixed) // LANES):
        at = LANES * group
        mixed[at], mixed[at + 1], mixed[at + 2], mixed[at + 3] = _mix(
            mdp, values, target, LANES * group
        )
    return soften(mixed, len(mixed), softness)


@routine
def soften(scores: Floats, actions: int, softness: float) -> float:
    """Turn `scores[action]` into a policy, and return its value.

    With a positive `softness` it is the sparsemax (Martins and Astudillo 2016): it also earns
    `softness / 2` times the chance that two draws of it differ. So it mixes actions that are nearly
    as good as the best, its value is smooth in the prices, and it takes no exponentials.
    A negative one comes from `softmax`.
    """
    best, second, chosen = scores[0], -np.inf, 0
    for action in range(1, actions):
        chosen = action if scores[action] > best else chosen
        second, best = max(second, min(best, scores[action])), max(best, scores[action])
    if softness < 0:
        total = 0.0
        for action in range(actions):
            behind = (scores[action] - best) / softness
            scores[action] = np.exp(-behind) if 0 < behind < _SOFTMAX_REACH else behind == 0
            total += scores[action]
        for action in range(actions if total > 1 else 0):
            scores[action] /= total
        return float(best - softness * np.log(total) if total > 1 else best)
    if not best - second < softness:
        for action in range(actions):
            scores[action] = action == chosen
        return float(best)
    level, before, scale = -1.0, 0.0, 1 / softness
    for action in range(actions):
        scores[action] = (scores[action] - best) * scale
    for _ in range(actions):  # the level above which the scores add up to 1
        total, count = -1.0, 0.0
        for action in range(actions):
            above = scores[action] > level
            total, count = total + (scores[action] if above else 0.0), count + above
        if count == before:
            break
        level, before = total / count, count
    squares = 0.0
    for action in range(actions):
        scores[action] = max(scores[action] - level, 0.0)
        squares += scores[action] ** 2
    return float(best + softness * (level + (1 + squares) / 2))


@bare_kernel
def _target_values(mdp: Mdp, values: Floats, softness: float, out: Floats, mixed: Floats) -> None:
    for target in range(len(out)):
        if len(mixed) == LANES and softness >= 0:
            out[target] = _soften_four(_mix(mdp, values, target, 0), softness)[0]
        elif softness != 0:
            out[target] = _soften_all(mdp, values, target, softness, mixed)
        else:
            best = -np.inf
            for group in range(len(mixed) // LANES):
                a, b, c, d = _mix(mdp, values, target, LANES * group)
                best = greater(best, greater(greater(a, b), greater(c, d)))
            out[target] = best


def policy_of(scores: Floats, softness: float) -> Floats:
    """`soften` for each row of `scores[row, action]`."""
    policy = np.array(scores, order="C")
    _soften_rows(policy, softness)
    return policy


@bare_kernel
def _soften_rows(scores: Floats, softness: float) -> None:
    for row in range(len(scores)):
        soften(scores[row], scores.shape[1], softness)


def target_values(mdp: Mdp, values: Floats, softness: float = 0.0) -> Floats:
    """`[target]`: the value of the best action, from the nodes' `by_action` values."""
    out = np.empty(len(mdp.degrees))
    _target_values(mdp, values, softness, out, np.empty(values.shape[1]))
    return out


def backward_induction(
    mdp: Mdp, prices: Floats, discount: float, softness: float
) -> tuple[Floats, Floats]:
    """`values[step, node, action]` for `prices[step]`, and the first step's `values[target]`."""
    values, future = by_action(mdp, len(prices)), mdp.finals.copy()
    mixed = np.empty(values.shape[2])
    for run in reversed(runs(len(prices), sweep_work(mdp))):
        check_stop()
        _backward(mdp, prices[run], discount, softness, values[run], future, mixed)
    return values, future


@bare_kernel
def _backward(
    mdp: Mdp,
    prices: Floats,
    discount: float,
    softness: float,
    values: Floats,
    future: Floats,
    mixed: Floats,
) -> None:
    for step in range(len(prices) - 1, -1, -1):
        node_values(mdp, future, prices[step], discount, values[step])
        _target_values(mdp, values[step], softness, future, mixed)


def follow(
    mdp: Mdp, start: Floats, values: Floats, discount: float, softness: float, periods: Ints
) -> Flows:
    """Play the policy of `values[step, node, action]`. `periods[step]` rise; -1 records nothing."""
    count, totals = periods[-1] + 1, np.zeros((len(periods), 2))
    arrivals, visits = np.zeros((count, len(start))), np.zeros((count, len(mdp.costs)))
    room = start.copy(), by_action(mdp), np.empty(values.shape[2]), arrivals, visits
    for run in runs(len(periods), sweep_work(mdp)):
        check_stop()
        own = values[run] if len(values) > 1 else values
        _forward(mdp, own, discount, softness, periods[run], totals[run], room)
    reward = totals[:, 0].sum() + (room[0] * mdp.finals).sum()
    return Flows(float(reward), totals[:, 1], arrivals, visits)


@leaf
def _spread(mdp: Mdp, target: int, mass: float, lane: int, shares: Four, out: Floats) -> None:
    first, count = mdp.starts[np.uint64(target)], np.int64(mdp.degrees[np.uint64(target)])
    four = mass * shares[0], mass * shares[1], mass * shares[2], mass * shares[3]
    scatter_lanes(out, mdp.links, mdp.weights, first, count, lane, four)


@bare_kernel
def _forward(
    mdp: Mdp,
    values: Floats,
    discount: float,
    softness: float,
    periods: Ints,
    totals: Floats,
    room: tuple[Floats, Floats, Floats, Floats, Floats],
) -> None:
    mass, occupancy, mixed, arrivals, visits = room
    nodes, actions = mdp.costs.shape
    for step in range(len(periods)):
        period, now, reward, spend = periods[step], values[min(step, len(values) - 1)], 0.0, 0.0
        for target in range(len(mass)):
            if mass[target] > 0:
                if period >= 0:
                    arrivals[period, target] += mass[target]
                each, mass[target] = mass[target], 0.0
                if len(mixed) == LANES and softness >= 0:
                    shares = _soften_four(_mix(mdp, now, target, 0), softness)[1]
                    _spread(mdp, target, each, 0, shares, occupancy)
                    continue
                _soften_all(mdp, now, target, softness, mixed)
                for group in range(len(mixed) // LANES):
                    at = LANES * group
                    shares = mixed[at], mixed[at + 1], mixed[at + 2], mixed[at + 3]
                    if max(shares) > 0:
                        _spread(mdp, target, each, at, shares, occupancy)
        for node in range(nodes):
            for action in range(actions):
                share = occupancy[node, action]
                if share > 0:
                    occupancy[node, action], pair = 0.0, node * actions + action
                    reward += share * mdp.rewards[node, action]
                    spend += share * mdp.costs[node, action]
                    if period >= 0:
                        visits[period, node] += share
                    for edge in range(mdp.edges[pair], mdp.edges[pair + 1]):
                        own = np.uint64(edge)
                        mass[mdp.successors[own]] += discount * share * mdp.chances[own]
        totals[step, 0], totals[step, 1] = reward, spend


def follow_endlessly(
    mdp: Mdp, start: Floats, values: Floats, discount: float, accuracy: float, most_steps: int
) -> tuple[Flows, int]:
    """The same for a stationary policy, to a relative `accuracy`. Also returns the steps taken."""
    sums = np.zeros((3, len(start))), np.zeros((3, len(mdp.costs)))
    mass, mixed, total = start.copy(), np.empty(values.shape[1]), np.zeros(2)
    room, steps, count = (mass, by_action(mdp), mixed, *sums), 0, 4
    while True:
        check_stop()
        # The last two steps are kept apart, to see whether the flows have settled.
        totals, periods = np.zeros((count, 2)), np.append(np.zeros(count - 2, np.int64), [1, 2])
        _forward(mdp, values[None], discount, 0.0, periods, totals, room)
        total, steps, visits = total + totals.sum(axis=0), steps + count, sums[1]
        moved = np.abs(visits[2] - discount * visits[1]).sum()
        last = moved <= accuracy * (1 - discount) * start.sum() or steps >= most_steps
        rest = discount / (1 - discount) if last else 0.0  # of time, as the last step was
        for own in sums:
            own[0] += own[1] + (1 + rest) * own[2]
            own[1:] = 0.0
        if last:
            total += rest * totals[-1]
            return Flows(float(total[0]), total[1:], sums[0][:1], visits[:1]), steps
        count = max(4, runs(steps // 2, sweep_work(mdp))[0].stop)


def value_iteration(
    mdp: Mdp, future: Floats, price: float, discount: float, tolerance: float, most_sweeps: int
) -> tuple[Floats, float, int]:
    """Infinite-horizon value iteration on `future[target]`, which ends up above the MDP's.

    Returns the `values[node, action]` of the last sweep, by how much at most `future` is too high,
    and the sweeps made. Both claims are MacQueen's bounds, which hold however early it stops.
    """
    values, excess, sweeps = by_action(mdp), np.inf, 0
    room = values, np.empty(len(future)), np.empty(values.shape[1])
    for run in runs(min(max(most_sweeps, 1), MOST_SWEEPS), sweep_work(mdp)):
        check_stop()
        most = run.stop - run.start
        excess, made = _iterate(mdp, future, price, discount, tolerance, excess, most, room)
        sweeps += made + 1
        if made < most:
            break
    return values, excess, sweeps


@bare_kernel
def _iterate(
    mdp: Mdp,
    future: Floats,
    price: float,
    discount: float,
    tolerance: float,
    excess: float,
    most_sweeps: int,
    room: tuple[Floats, Floats, Floats],
) -> tuple[float, int]:
    (values, after, mixed), reach = room, discount / (1 - discount)
    for sweep in range(most_sweeps):
        node_values(mdp, future, price, discount, values)
        _target_values(mdp, values, 0.0, after, mixed)
        least, most = np.inf, -np.inf
        for target in range(len(after)):
            change = after[target] - future[target]
            least, most = min(least, change), max(most, change)
        for target in range(len(after)):
            future[target] = after[target] + reach * most
        # The excess falls at every sweep, until rounding is all that is left of it.
        before, excess = excess, reach * (most - least)
        if excess <= tolerance or excess >= before:
            return excess, sweep
    return excess, most_sweeps
