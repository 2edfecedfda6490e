"""How `lp-update` chooses one step's actions.

The LP-update policy of Gast, Gaujal and Yan solves the relaxation again in every step, from where
the arms then are, and takes its first action. That is too slow for arms with beliefs. So here the
relaxation is solved once, before any episode (`lp_update_plan.py`), and each step solves it again
only to second order in the prices. The plan provides:

- prices `p[t]`, at which the arms are expected to spend each step's budget;
- `Q_i(b, a)`, arm `i`'s value of action `a` at belief `b`, if its later spending costs `p`;
- `s_i(b, a)`, the vector of that arm's expected discounted spends in each of the next `window`
  steps, if it takes `a` now and then follows the plan;
- `S`, the plan's expected total of those vectors, which is about the discounted budget of each
  step whose price is positive;
- `H`, the Hessian of the dual function in those steps' prices, which says how fast spending falls
  as they rise.

In an episode the beliefs `b_i` are not the expected ones. With joint action `a`, the arms would
overspend in the coming steps by the *excess demand*::

    e(a) = sum over i of  s_i(b_i, a_i)  -  S.

If those steps' prices move by `d`, the dual function changes by about `-e . d + d . H d / 2`. The
minimum is at the Newton step `d = inverse(H) e`. So the policy takes the joint action that solves::

    maximise    F(a) = sum over i of  Q_i(b_i, a_i)  -  e(a) . inverse(H) e(a) / 2
    subject to  this step's budget.

It maximises `F` approximately, by the Frank-Wolfe method:

1. Start from the allocator's best action for the values `Q`.
2. Linearise `F` there. That gives the values at the corrected prices, `Q_i - d . s_i`.
3. Ask the allocator for the best action under those values.
4. Change the arms to that action one at a time, in a random order that keeps the budget, and stop
   where `F` is highest. If that improved `F`, go to 2, at most a few times.

`s` is known only at the nodes of the planning graphs, and is read at the nearest one. Steps with a
price of 0 are left out of `H`, and its small eigenvalues are raised, which limits the Newton step.

The plan stores `s` and `S` *whitened*: multiplied by a square root of `inverse(H)`. In the code
below, the penalty is therefore just half the squared length of `e`. With a window of 0 there is no
penalty, and step 1 is the whole policy.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from ..._jit.decorators import kernel, leaf
from ..._jit.threads import over_rows
from ..._util.arrays import Floats, Ints, Keys
from ...model.problem import Problem
from ...model.random_streams import substream
from ..allocation.allocator import allocate, constraints_at
from ..allocation.compiled import (
    CompiledConstraints,
    allocate_episode,
    compile_constraints,
    feasible_changes,
)
from . import tuning
from .lp_update_plan import LpPlan


def lp_update_actions(
    problem: Problem, plan: LpPlan, beliefs: Floats, step: int, keys: Keys
) -> Ints:
    """Return `actions[episode, arm]` for `beliefs[episode, arm, state]`."""
    values, constraints = plan.values.table.at(beliefs, step), constraints_at(problem, step)
    if plan.later_spends is None:
        return allocate(values, constraints, keys)
    nearest_node, spends, planned_totals = plan.later_spends
    planned_step = min(step, len(spends) - 1)  # Later steps are too far discounted to matter.
    nodes = nearest_node.best_vectors(beliefs)  # `s` is known only at the graphs' nodes.
    maximise = functools.partial(
        _frank_wolfe,
        compile_constraints(constraints, values.shape[2]),
        spends[planned_step],
        plan.values.table.scales[problem.type_of],
        planned_totals[planned_step],
        tuning.FRANK_WOLFE_ITERATIONS,
        tuning.FIRST_ALLOCATION_EFFORT,
    )
    actions = np.empty(nodes.shape, dtype=np.int64)
    over_rows(maximise, values, nodes, keys, actions, work=15 * actions.size)
    return actions


@kernel
def _frank_wolfe(
    constraints: CompiledConstraints,
    spends: NDArray[np.float32],  # [node, action, window]
    scales: Floats,  # [arm]: the factor on its nodes' spends
    planned_total: Floats,  # [window]
    n_iterations: int,
    first_effort: int,
    all_values: Floats,  # [episode, arm, action]
    all_nodes: Ints,  # [episode, arm]
    keys: Keys,  # [episode]
    all_actions: Ints,  # [episode, arm]; the output
) -> None:
    n_arms, n_actions = all_values.shape[1:]
    window = len(planned_total)
    excess, corrected = np.empty(window), np.empty((n_arms, n_actions))
    proposal, changes = np.empty(n_arms, np.int64), np.empty(n_arms, np.int64)
    scratch = np.empty((2, n_arms), np.int64)
    for episode, key in enumerate(keys):
        values, nodes, actions = all_values[episode], all_nodes[episode], all_actions[episode]
        allocate_episode(constraints, values, key, first_effort, actions)
        for iteration in range(n_iterations):
            for axis in range(window):
                excess[axis] = -planned_total[axis]
            for arm in range(n_arms):
                for axis in range(window):
                    excess[axis] += scales[arm] * spends[nodes[arm], actions[arm], axis]
            for arm in range(n_arms):
                for action in range(n_actions):
                    correction = 0.0
                    if values[arm, action] > -np.inf:
                        for axis in range(window):
                            correction += excess[axis] * spends[nodes[arm], action, axis]
                    corrected[arm, action] = values[arm, action] - scales[arm] * correction
            allocate_episode(constraints, corrected, key, 1, proposal)
            order_key = substream(key, -2 - iteration)
            length = feasible_changes(constraints, actions, proposal, order_key, scratch, changes)
            path = changes[:length]
            n_changes = _line_search(values, spends, scales, nodes, actions, proposal, path, excess)
            if n_changes == 0:
                break
            for arm in path[:n_changes]:
                actions[arm] = proposal[arm]


@leaf
def _line_search(
    values: Floats,
    spends: NDArray[np.float32],
    scales: Floats,
    nodes: Ints,
    actions: Ints,
    proposal: Ints,
    path: Ints,
    excess: Floats,
) -> int:
    """Return how many of the arms in `path` should take their proposal. It overwrites `excess`."""
    gain, best_gain, best_length = 0.0, 0.0, 0
    for index, arm in enumerate(path):
        old, new, node = actions[arm], proposal[arm], nodes[arm]
        gain += values[arm, new] - values[arm, old]
        for axis in range(len(excess)):
            change = scales[arm] * (spends[node, new, axis] - spends[node, old, axis])
            gain -= change * (excess[axis] + change / 2)
            excess[axis] += change
        if gain > best_gain:
            best_gain, best_length = gain, index + 1
    return best_length
