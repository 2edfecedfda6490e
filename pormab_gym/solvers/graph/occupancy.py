"""The discounted occupancy measure of a policy on a belief graph.

With `m[t, b]` the discounted number of arms at target `b` in step `t`, and `pi` the policy::

    y[t, n, a]   = sum over b of  m[t, b] * pi_t(a | b) * w[b, n]
    m[t + 1, b'] = discount * sum over n, a of  y[t, n, a] * P(b' | n, a).

The sums of `y` over an arm's nodes are its expected action counts. They are the slope of the MDP's
value in the charges, with the opposite sign. The rest shows where the graph should grow.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, leaf
from ..._jit.simd import LANES, Four
from ..._jit.threads import check_stop, kernel_slices
from ..._util.arrays import Floats, Ints
from .belief_graph import Mdp
from .smoothing import NO_SMOOTHING, Smoothing, sparsemax_of_four
from .sparse_loops import scatter_lanes
from .upper_bound import interpolate, new_q_values, policy_at, sweep_work


class Occupancy(NamedTuple):
    """Where a policy's arms go, and what they do. A period is a run of steps that are added up."""

    reward: float  # discounted, before charges
    action_counts: Floats  # [step, arm, action], discounted; an infinite horizon has one step
    at_targets: Floats  # [period, target]
    at_nodes: Floats  # [period, node]


class _Flow(NamedTuple):
    """The arrays in which `_forward` works."""

    arms: Floats  # [target]: `m` at the present step
    acting: Floats  # [node, action]: `y` at the present step
    policy: Floats  # [action]
    at_targets: Floats
    at_nodes: Floats

    @classmethod
    def of(cls, mdp: Mdp, start: Floats, n_periods: int) -> "_Flow":
        acting = new_q_values(mdp)
        at_targets, at_nodes = np.zeros((n_periods, len(start))), np.zeros((n_periods, len(acting)))
        return cls(start.copy(), acting, np.empty(acting.shape[1]), at_targets, at_nodes)


def _new_counts(mdp: Mdp, n_steps: int) -> Floats:
    return np.zeros((n_steps, int(mdp.arm_of.max()) + 1, mdp.n_actions))


def finite_occupancy(
    mdp: Mdp, start: Floats, q_values: Floats, discount: float, smoothing: Smoothing, periods: Ints
) -> Occupancy:
    """Play the policy of `q_values[step, node, action]` from `start[target]`.

    `periods[step]` must not fall, and a step with -1 is recorded in no period. If `q_values` has
    only one step, that serves for all of them.
    """
    flow = _Flow.of(mdp, start, periods[-1] + 1)
    rewards, counts = np.zeros(len(periods)), _new_counts(mdp, len(periods))
    for steps in kernel_slices(len(periods), sweep_work(mdp)):
        check_stop()
        values = q_values[steps] if len(q_values) > 1 else q_values
        _forward(
            mdp, values, discount, smoothing, periods[steps], rewards[steps], counts[steps], flow
        )
    reward = rewards.sum() + (flow.arms * mdp.final_rewards).sum()
    return Occupancy(float(reward), counts, flow.at_targets, flow.at_nodes)


def stationary_occupancy(
    mdp: Mdp, start: Floats, q_values: Floats, discount: float, accuracy: float, max_steps: int
) -> tuple[Occupancy, int]:
    """Play the greedy policy of `q_values[node, action]` for ever. Also returns the steps played.

    Once the distribution has settled to a relative `accuracy`, its last step stands for the rest.
    """
    flow = _Flow.of(mdp, start, 3)
    reward, total_counts = 0.0, _new_counts(mdp, 1)
    n_played, n_steps = 0, 4
    while True:
        check_stop()
        # The last two steps are periods of their own, so that they can be compared.
        periods = np.append(np.zeros(n_steps - 2, np.int64), [1, 2])
        rewards, counts = np.zeros(n_steps), _new_counts(mdp, n_steps)
        _forward(mdp, q_values[None], discount, NO_SMOOTHING, periods, rewards, counts, flow)
        n_played += n_steps
        change = np.abs(flow.at_nodes[2] - discount * flow.at_nodes[1]).sum()
        is_last = change <= accuracy * (1 - discount) * start.sum() or n_played >= max_steps
        later_steps = discount / (1 - discount) if is_last else 0.0
        reward += rewards.sum() + later_steps * rewards[-1]
        total_counts += counts.sum(axis=0) + later_steps * counts[-1]
        for sums in (flow.at_targets, flow.at_nodes):
            sums[0] += sums[1] + (1 + later_steps) * sums[2]
            sums[1:] = 0.0
        if is_last:
            occupancy = Occupancy(reward, total_counts, flow.at_targets[:1], flow.at_nodes[:1])
            return occupancy, n_played
        n_steps = max(4, kernel_slices(n_played // 2, sweep_work(mdp))[0].stop)


@leaf
def _move_to_nodes(
    mdp: Mdp, target: int, arms: float, first_action: int, policy: Four, acting: Floats
) -> None:
    """Spread a target's arms over its nodes, and over four consecutive actions."""
    first = mdp.mixture_starts[np.uint64(target)]
    size = np.int64(mdp.mixture_sizes[np.uint64(target)])
    a, b, c, d = policy
    by_action = arms * a, arms * b, arms * c, arms * d
    scatter_lanes(
        acting, mdp.mixture_nodes, mdp.mixture_weights, first, size, first_action, by_action
    )


@bare_kernel
def _forward(
    mdp: Mdp,
    q_values: Floats,
    discount: float,
    smoothing: Smoothing,
    periods: Ints,
    rewards: Floats,
    counts: Floats,
    flow: _Flow,
) -> None:
    arms, acting, policy, at_targets, at_nodes = flow
    n_nodes, n_actions = mdp.rewards.shape
    for step in range(len(periods)):
        period, values = periods[step], q_values[min(step, len(q_values) - 1)]
        for target in range(len(arms)):
            if not arms[target] > 0:
                continue
            arriving, arms[target] = arms[target], 0.0
            if period >= 0:
                at_targets[period, target] += arriving
            if len(policy) == LANES and not smoothing.is_softmax:
                four = interpolate(mdp, values, target, 0)
                _, shares = sparsemax_of_four(four, smoothing.temperature)
                _move_to_nodes(mdp, target, arriving, 0, shares, acting)
                continue
            policy_at(mdp, values, target, smoothing, policy)
            for register in range(len(policy) // LANES):
                first = LANES * register
                shares = policy[first], policy[first + 1], policy[first + 2], policy[first + 3]
                if max(shares) > 0:
                    _move_to_nodes(mdp, target, arriving, first, shares, acting)
        reward, step_counts = 0.0, counts[step]
        for node in range(n_nodes):
            for action in range(n_actions):
                share = acting[node, action]
                if share > 0:
                    acting[node, action] = 0.0
                    reward += share * mdp.rewards[node, action]
                    step_counts[mdp.arm_of[node], action] += share
                    if period >= 0:
                        at_nodes[period, node] += share
                    pair = node * n_actions + action
                    for index in range(mdp.edge_starts[pair], mdp.edge_starts[pair + 1]):
                        edge = np.uint64(index)
                        probability = mdp.edge_probabilities[edge]
                        arms[mdp.edge_targets[edge]] += discount * share * probability
        rewards[step] = reward
