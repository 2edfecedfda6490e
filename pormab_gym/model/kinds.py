"""An unknown model as a hidden *kind*: a part of the state that no action ever changes.

Suppose that an arm follows one of several known models `k`, with prior probabilities `p[k]`. This
is a Bayes-adaptive POMDP with a finite prior, and is itself a POMDP on the pairs `(k, s)`::

    T[a, (k, s), (l, t)] = T_k[a, s, t] if l == k, and otherwise 0
    belief[(k, s)] = p[k] * belief_k[s]

Its belief update is Bayesian learning of the model, and its best policy explores optimally.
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

# In a state's name, this stands between its kind, or its known part, and the rest.
SEPARATOR = ": "
# The kinds of a mixture must agree on these attributes, wherever they are not None.
_COMMON_FIELDS = ("n_actions", "costs", "n_signals", "signal_from", "action_names", "signal_names")


def mixture(
    kinds: Iterable[Arm], shares: ArrayLike | None = None, *, name: str | None = None
) -> Arm:
    """Make an arm that is one of several kinds, where no agent is told which.

    The kind is drawn once, with the first state, and never changes. The belief update therefore
    learns it from the signals.

    Args:
        kinds: The possible models. They must have the same actions, costs and signals, each in the
            same order, and the same timing. Their states, probabilities, rewards and start beliefs
            may differ.
        shares: The prior probability of each kind. By default they are equally likely.
        name: The name of the new arm.

    Returns:
        An ordinary `Arm`. Its states are those of the first kind, then those of the second, and so
        on, with names of the form `"kind: state"`.

    Raises:
        PormabError: If the kinds do not fit together, or `shares` is not a distribution over them.
    """
    from scipy.sparse import block_diag, vstack

    arms = _check_kinds(kinds)
    if shares is None:
        shares = np.full(len(arms), 1 / len(arms))
    prior = checks.probabilities("shares", shares, [("kind", len(arms), None)])
    actions = range(arms[0].n_actions)
    return Arm(
        transitions=[
            block_diag([_matrix(arm.moves, action) for arm in arms]) for action in actions
        ],
        signals=[vstack([_matrix(arm.emissions, action) for arm in arms]) for action in actions],
        rewards=np.hstack([arm.rewards for arm in arms]),
        costs=arms[0].costs,
        belief=np.hstack([share * arm.belief for share, arm in zip(prior, arms, strict=True)]),
        signal_from=arms[0].signal_from,
        final_rewards=np.hstack([arm.final_rewards for arm in arms]),
        name=name,
        state_names=[
            f"{arm.name or f'kind {kind}'}{SEPARATOR}{state_name}"
            for kind, arm in enumerate(arms)
            for state_name in arm.state_names or (f"state {s}" for s in range(arm.n_states))
        ],
        action_names=next((arm.action_names for arm in arms if arm.action_names), None),
        signal_names=next((arm.signal_names for arm in arms if arm.signal_names), None),
    )


def _matrix(table: StochasticTable, action: int) -> Any:
    """One action's part of a table, as a SciPy matrix `[state, column]`."""
    return table.matrix[action * table.n_states : (action + 1) * table.n_states]


def _check_kinds(kinds: Iterable[Arm]) -> list[Arm]:
    arms = list(kinds) if isinstance(kinds, Iterable) else []
    if not arms:
        raise PormabError(f"kinds must be a list of at least one Arm, not {kinds!r}")
    first_seen: dict[str, tuple[int, object]] = {}  # A field's first kind and its value there.
    for kind, arm in enumerate(arms):
        if not isinstance(arm, Arm):
            raise PormabError(f"kinds[{kind}] is a {type(arm).__name__}; give an Arm")
        for field in _COMMON_FIELDS:
            value = arm.costs.tolist() if field == "costs" else getattr(arm, field)
            if value is None:
                continue
            first_kind, first_value = first_seen.setdefault(field, (kind, value))
            if value != first_value:
                raise PormabError(
                    f"kinds[{kind}].{field} is {value!r}, but kinds[{first_kind}].{field} is "
                    f"{first_value!r}; a planner cannot tell the kinds apart, so give all the same"
                )
    return arms


def kinds_of(arm: Arm) -> Ints:
    """The kind of each state of any arm, as an array `[state]`.

    The kinds are the connected components of the graph of possible transitions, numbered in the
    order of their states. The states of a component that has no start probability get the kind -1.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    entries = arm.moves.entries
    sources = entries.rows % arm.n_states
    graph = coo_array((entries.values, (sources, entries.columns)), (arm.n_states, arm.n_states))
    _, component_of = connected_components(graph, directed=False)
    is_possible = np.bincount(component_of, arm.belief) > 0
    kind_of_component = np.where(is_possible, is_possible.cumsum() - 1, -1)
    return kind_of_component[component_of].astype(np.int64)


def one_kind(arm: Arm, states: Ints) -> Arm:
    """The arm conditioned on its kind, where `states` are all the states of that kind."""
    actions = range(arm.n_actions)
    belief: Floats = arm.belief[states]
    return Arm(
        transitions=[_matrix(arm.moves, action)[states][:, states] for action in actions],
        signals=[_matrix(arm.emissions, action)[states] for action in actions],
        rewards=arm.rewards[:, states],
        costs=arm.costs,
        belief=belief / belief.sum(),
        signal_from=arm.signal_from,
        final_rewards=arm.final_rewards[states],
    )
