"""An unknown model as a hidden kind: a part of the state that no action ever changes.

The belief update of such an arm is Bayesian learning, and its best policy explores optimally.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats, Ints
from .._util.errors import PormabError
from . import checks
from .arm import Arm
from .stochastic_table import StochasticTable

SEPARATOR = ": "  # in a state's name, between its kind or known part and the rest


def mixture(
    kinds: Iterable[Arm], shares: ArrayLike | None = None, *, name: str | None = None
) -> Arm:
    """An arm that is one of `kinds`, and nobody is told which. Its states run kind after kind.

    Args:
        kinds: arms with the same actions, costs and signals, each in the same order. Their states,
            chances, rewards and start beliefs may differ.
        shares: `[kind]`, the chance of each. Default equal.
    """
    from scipy.sparse import block_diag, vstack

    arms = _checked(kinds)
    given = np.full(len(arms), 1 / len(arms)) if shares is None else shares
    weights = checks.probabilities("shares", given, [("kind", len(arms), None)])
    actions = range(arms[0].n_actions)
    return Arm(
        [block_diag([_rows(arm.moves, action) for arm in arms]) for action in actions],
        [vstack([_rows(arm.emissions, action) for arm in arms]) for action in actions],
        np.hstack([arm.rewards for arm in arms]),
        arms[0].costs,
        np.hstack([weight * arm.belief for weight, arm in zip(weights, arms, strict=True)]),
        arms[0].signal_from,
        final_rewards=np.hstack([arm.final_rewards for arm in arms]),
        name=name,
        state_names=[
            f"{arm.name or f'kind {kind}'}{SEPARATOR}{own}"
            for kind, arm in enumerate(arms)
            for own in arm.state_names or (f"state {state}" for state in range(arm.n_states))
        ],
        action_names=next((arm.action_names for arm in arms if arm.action_names), None),
        signal_names=next((arm.signal_names for arm in arms if arm.signal_names), None),
    )


def _rows(table: StochasticTable, action: int) -> Any:
    return table.matrix[action * table.shape[1] : (action + 1) * table.shape[1]]


def _checked(kinds: Iterable[Arm]) -> list[Arm]:
    arms = list(kinds) if isinstance(kinds, Iterable) else []
    if not arms:
        raise PormabError(f"kinds must be a list of at least one Arm, not {kinds!r}")
    shared: dict[str, tuple[int, object]] = {}
    for kind, arm in enumerate(arms):
        if not isinstance(arm, Arm):
            raise PormabError(f"kinds[{kind}] is a {type(arm).__name__}; give an Arm")
        fields = "n_actions", "costs", "n_signals", "signal_from", "action_names", "signal_names"
        for field in fields:
            own = arm.costs.tolist() if field == "costs" else getattr(arm, field)
            if own is not None and own != shared.setdefault(field, (kind, own))[1]:
                first, theirs = shared[field]
                raise PormabError(
                    f"kinds[{kind}].{field} is {own!r}, but kinds[{first}].{field} is {theirs!r}; "
                    "a planner cannot tell the kinds apart, so give all the same"
                )
    return arms


def kinds_of(arm: Arm) -> Ints:
    """`[state]`: its kind. Kinds are the sets of states that no transition joins, in their order.

    States that the start belief is not joined to have the kind -1.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    moves, states = arm.moves.entries, arm.n_states
    joined = coo_array((moves.values, (moves.rows % states, moves.columns)), (states, states))
    labels = connected_components(joined, directed=False)[1]
    held = np.bincount(labels, arm.belief) > 0
    return np.where(held, held.cumsum() - 1, -1)[labels].astype(np.int64)


def one_kind(arm: Arm, states: Ints) -> Arm:
    """The arm, once it is told that its kind is that of these states."""
    actions = range(arm.n_actions)
    belief: Floats = arm.belief[states]
    return Arm(
        [_rows(arm.moves, action)[states][:, states] for action in actions],
        [_rows(arm.emissions, action)[states] for action in actions],
        arm.rewards[:, states],
        arm.costs,
        belief / belief.sum(),
        arm.signal_from,
        final_rewards=arm.final_rewards[states],
    )
