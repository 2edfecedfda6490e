"""Whittle indices for any number of actions (Glazebrook, Hodge and Kirkbride 2011)."""

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats
from ..._util.errors import PormabError, check_integer, check_real, warn
from ..._util.progress import shown
from ...model.arm import Arm, check_arm, warn_of_final_rewards
from ..graph.belief_graph import is_observed
from ..pomdp.beliefs import check_beliefs
from .price_path import trace_path

POINTS, MOST_PATH_POINTS = 400, 5000  # a path's time grows with their cube
# An index is a ratio of differences of values. Its relative error is about 1e-15 / (1 - discount)
# if the arm mixes fast, and 1e-15 / (1 - discount)**2 if it has several closed sets of states.
_SAFE_DISCOUNT, HIGHEST_DISCOUNT = 0.99999, 1 - 1e-9
_CHUNK = 2000  # beliefs on one path; its time grows with their square


def check_endless(arm: Arm, discount: float) -> float:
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


@shown("finding indices")
def whittle_indices(
    arm: Arm, beliefs: ArrayLike, discount: float, *, points: int = POINTS
) -> Floats:
    """`[belief, actions - 1]`: the highest price for a unit of cost at which each step up pays.

    Levels are the actions in order of cost. Entry `k` is the lowest price at which the best
    action is of level `k` or below, so the entries never rise with the level. They can be
    negative, and between levels of equal cost, infinite. This is defined whether or not the arm
    is indexable: see `check_indexability`.

    Exact for a fully observed arm, which at a discount of 1 gets average-reward indices.
    Otherwise the arm is approximated on `points` beliefs.
    """
    asked = check_beliefs(beliefs, check_arm(arm).n_states)
    discount = check_endless(arm, discount)
    points = check_integer("points", points, 1, MOST_PATH_POINTS)
    indices = np.full((len(asked), arm.n_actions - 1), np.inf)
    for first in range(0, len(asked) if arm.n_actions > 1 else 0, _CHUNK):
        path = trace_path(arm, asked[first : first + _CHUNK], discount, points)
        changes = path.by_row()
        for found, row in zip(indices[first:], path.asked.tolist(), strict=False):
            for price, level in reversed(changes[row]):
                found[level:] = price
    return indices
