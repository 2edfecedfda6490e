"""Solving a belief graph's MDP, whose values bound the arms' values from above.

The recursion is stated in `belief_graph.py`. A finite horizon is solved by backward induction. An
infinite one is solved by value iteration: if a sweep changes every value by between `low` and
`high`, then the fixed point lies above the new values by between `low` and `high` times
`discount / (1 - discount)` (MacQueen's bounds). So the result is valid wherever the sweeps stop.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, leaf, routine
from ..._jit.simd import LANES, Four
from ..._jit.threads import check_stop, kernel_slices
from ..._util.arrays import Floats
from .belief_graph import Mdp
from .smoothing import NO_SMOOTHING, Smoothing, smooth_max, sparsemax_of_four
from .sparse_loops import gather, gather_lanes, greater

MAX_SWEEPS = 20_000


class MdpValues(NamedTuple):
    q_values: Floats  # [step, node, action], padded as by `new_q_values`
    start_values: Floats  # [target], at the first step


def sweep_work(mdp: Mdp) -> float:
    """Estimate the operations in one step over the whole MDP."""
    n_registers = -(-mdp.n_actions // LANES)
    interpolating = n_registers * (float(mdp.mixture_sizes.sum()) + 4 * mdp.n_targets)
    return float(interpolating + len(mdp.edge_targets) + 2 * mdp.rewards.size)


def new_q_values(mdp: Mdp, *n_steps: int) -> Floats:
    """Return zeros `[..., node, action]`, with the actions padded to whole vector registers."""
    n_nodes, n_actions = mdp.rewards.shape
    return np.zeros((*n_steps, n_nodes, -(-n_actions // LANES) * LANES))


@leaf
def q_value(
    mdp: Mdp, next_values: Floats, charges: Floats, discount: float, node: int, action: int
) -> float:
    """Return `Q(node, action)`, given `charges[arm, action]` and `next_values[target]`."""
    row, pair = np.uint64(node), np.uint64(node * mdp.rewards.shape[1] + action)
    first, end = mdp.edge_starts[pair], mdp.edge_starts[pair + np.uint64(1)]
    expected = gather(next_values, mdp.edge_targets, mdp.edge_probabilities, first, end - first)
    return float(mdp.rewards[row, action] - charges[mdp.arm_of[row], action] + discount * expected)


@bare_kernel
def fill_q_values(
    mdp: Mdp, next_values: Floats, charges: Floats, discount: float, q_values: Floats
) -> None:
    """Write `q_value` for every node and action to `q_values`, and `-inf` to its padding."""
    n_nodes, n_actions = mdp.rewards.shape
    for node in range(n_nodes):
        for action in range(n_actions):
            q_values[node, action] = q_value(mdp, next_values, charges, discount, node, action)
        for lane in range(LANES - 1):  # A fixed count is quicker, and the padding is never longer.
            column = np.uint64(q_values.shape[1] - 1 - lane)
            is_padding = np.int64(column) >= n_actions
            q_values[node, column] = -np.inf if is_padding else q_values[node, column]


@leaf
def interpolate(mdp: Mdp, q_values: Floats, target: int, first_action: int) -> Four:
    """Return the values of four consecutive actions at a target."""
    first = mdp.mixture_starts[np.uint64(target)]
    size = np.int64(mdp.mixture_sizes[np.uint64(target)])
    values: Four = gather_lanes(
        q_values, mdp.mixture_nodes, mdp.mixture_weights, first, size, first_action
    )
    return values


@routine
def policy_at(
    mdp: Mdp, q_values: Floats, target: int, smoothing: Smoothing, policy: Floats
) -> float:
    """Write the probabilities of the actions at a target to `policy`, and return its value."""
    for register in range(len(policy) // LANES):
        first = LANES * register
        policy[first], policy[first + 1], policy[first + 2], policy[first + 3] = interpolate(
            mdp, q_values, target, first
        )
    return smooth_max(policy, smoothing)


@bare_kernel
def _fill_target_values(
    mdp: Mdp, q_values: Floats, smoothing: Smoothing, values: Floats, policy: Floats
) -> None:
    for target in range(len(values)):
        if len(policy) == LANES and not smoothing.is_softmax:
            four = interpolate(mdp, q_values, target, 0)
            values[target], _ = sparsemax_of_four(four, smoothing.temperature)
        elif smoothing.temperature != 0:
            values[target] = policy_at(mdp, q_values, target, smoothing, policy)
        else:
            best = -np.inf
            for register in range(len(policy) // LANES):
                a, b, c, d = interpolate(mdp, q_values, target, LANES * register)
                best = greater(best, greater(greater(a, b), greater(c, d)))
            values[target] = best


def target_values(mdp: Mdp, q_values: Floats) -> Floats:
    """Return `V[target]` for the nodes' padded `q_values[node, action]`."""
    values = np.empty(mdp.n_targets)
    _fill_target_values(mdp, q_values, NO_SMOOTHING, values, np.empty(q_values.shape[1]))
    return values


def backward_induction(
    mdp: Mdp, charges: Floats, discount: float, smoothing: Smoothing = NO_SMOOTHING
) -> MdpValues:
    """Solve the MDP under `charges[step, arm, action]`."""
    q_values = new_q_values(mdp, len(charges))
    values = mdp.final_rewards.copy()
    policy = np.empty(q_values.shape[2])
    for steps in reversed(kernel_slices(len(charges), sweep_work(mdp))):
        check_stop()
        _backward(mdp, charges[steps], discount, smoothing, q_values[steps], values, policy)
    return MdpValues(q_values, values)


@bare_kernel
def _backward(
    mdp: Mdp,
    charges: Floats,
    discount: float,
    smoothing: Smoothing,
    q_values: Floats,
    values: Floats,
    policy: Floats,
) -> None:
    for step in range(len(charges) - 1, -1, -1):
        fill_q_values(mdp, values, charges[step], discount, q_values[step])
        _fill_target_values(mdp, q_values[step], smoothing, values, policy)


def value_iteration(
    mdp: Mdp, values: Floats, charges: Floats, discount: float, tolerance: float, max_sweeps: int
) -> tuple[Floats, float, int]:
    """Iterate on `values[target]` in place. They end at or above the MDP's infinite-horizon values.

    Returns:
        The last sweep's `q_values[node, action]`, the most by which `values` can be too high, and
        the number of sweeps.
    """
    q_values, error, n_sweeps = new_q_values(mdp), np.inf, 0
    scratch = q_values, np.empty(len(values)), np.empty(q_values.shape[1])
    for run in kernel_slices(min(max(max_sweeps, 1), MAX_SWEEPS), sweep_work(mdp)):
        check_stop()
        allowed = run.stop - run.start
        error, unfinished = _iterate(
            mdp, values, charges, discount, tolerance, error, allowed, scratch
        )
        n_sweeps += unfinished + 1
        if unfinished < allowed:
            break
    return q_values, error, n_sweeps


@bare_kernel
def _iterate(
    mdp: Mdp,
    values: Floats,
    charges: Floats,
    discount: float,
    tolerance: float,
    error: float,
    max_sweeps: int,
    scratch: tuple[Floats, Floats, Floats],
) -> tuple[float, int]:
    """Return the error, and the number of sweeps after which the iteration had not yet ended."""
    q_values, backed_up, policy = scratch
    later_steps = discount / (1 - discount)
    for sweep in range(max_sweeps):
        fill_q_values(mdp, values, charges, discount, q_values)
        _fill_target_values(mdp, q_values, Smoothing(0.0, False), backed_up, policy)
        low, high = np.inf, -np.inf
        for target in range(len(values)):
            change = backed_up[target] - values[target]
            low, high = min(low, change), max(high, change)
        for target in range(len(values)):
            values[target] = backed_up[target] + later_steps * high
        # The error falls at every sweep, until rounding is all that is left of it.
        previous_error, error = error, later_steps * (high - low)
        if error <= tolerance or error >= previous_error:
            return error, sweep
    return error, max_sweeps
