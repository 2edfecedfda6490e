"""Whittle indices for any number of actions (Glazebrook, Hodge and Kirkbride 2011).

The *levels* are an arm's actions in order of cost. With `level(b, p)` the best of them at belief
`b` when each unit of cost has the price `p`, for ever, the index of the step up from level `k` is::

    index(b, k) = the lowest p at which level(b, p) <= k.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats
from ..._util.errors import PormabError, check_integer, check_real, warn
from ..._util.progress import as_activity
from ...model.arm import Arm, check_arm, warn_of_final_rewards
from ..graph.belief_graph import is_observed
from ..pomdp.beliefs import check_beliefs
from .price_path import trace_path

# A path's time grows with the cube of its number of points.
DEFAULT_POINTS = 400
MAX_POINTS = 5000
# An index is a ratio of differences of values. Its relative error is about 1e-15 / (1 - discount)
# if the arm mixes fast, and 1e-15 / (1 - discount)**2 if it has several closed sets of states.
_SAFE_DISCOUNT = 0.99999
HIGHEST_DISCOUNT = 1 - 1e-9
# One path follows at most this many of the beliefs asked for. Its time grows with their square.
_BELIEFS_PER_PATH = 2000


def check_index_discount(arm: Arm, discount: float) -> float:
    """Return the discount, if indices can be computed at it for this arm."""
    warn_of_final_rewards("indices are for an infinite horizon", arm)
    if check_real("discount", discount, 0, 1) == 1:
        if is_observed(arm):
            return 1.0
        raise PormabError(
            "average-reward indices are for observed arms; this one needs a discount below 1"
        )
    if discount > HIGHEST_DISCOUNT:
        raise PormabError(
            f"at a discount of {discount:.16g}, rounding would decide the indices; "
            f"use at most {_SAFE_DISCOUNT}"
        )
    if discount > _SAFE_DISCOUNT:
        warn(
            f"above a discount of {_SAFE_DISCOUNT}, rounding can spoil the indices of an arm that "
            "mixes slowly; compare them with those at that discount"
        )
    return float(discount)


@as_activity("finding indices")
def whittle_indices(
    arm: Arm, beliefs: ArrayLike, discount: float, *, points: int = DEFAULT_POINTS
) -> Floats:
    """Return the highest price for a unit of cost at which each step up in level pays.

    The levels are the actions in order of cost. The indices are defined whether or not the arm is
    indexable, which `check_indexability` tests. They are exact for a fully observed arm.

    Args:
        arm: The arm.
        beliefs: `[belief, state]`, or one belief.
        discount: The discount factor. At 1, a fully observed arm gets average-reward indices.
        points: The number of beliefs on which an arm with hidden states is approximated.

    Returns:
        `[belief, actions - 1]`. Entry `k` is the lowest price at which the best action is of level
        `k` or below, so the entries never rise with the level. They can be negative, and between
        levels of equal cost they can be infinite.
    """
    queries = check_beliefs(beliefs, check_arm(arm).n_states)
    discount = check_index_discount(arm, discount)
    points = check_integer("points", points, 1, MAX_POINTS)
    indices = np.full((len(queries), arm.n_actions - 1), np.inf)
    if arm.n_actions == 1:
        return indices
    for first in range(0, len(queries), _BELIEFS_PER_PATH):
        path = trace_path(arm, queries[first : first + _BELIEFS_PER_PATH], discount, points)
        changes = path.by_row()
        for belief_indices, row in zip(indices[first:], path.query_rows.tolist(), strict=False):
            for price, level in reversed(changes[row]):
                belief_indices[level:] = price
    return indices
