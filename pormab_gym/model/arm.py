"""One arm: a small POMDP whose actions have costs.

The functions after the class give this package what it needs of an arm beyond its public
attributes. They are not methods, so that they stay out of the public interface.
"""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import PormabError, check_choice, check_integer, warn_ignored
from .._util.remarks import remark, remarks_at
from . import checks, input_forms
from .dynamics import update_one
from .frozen import Frozen
from .input_forms import TableLike
from .stochastic_table import FEW_STATES, StochasticTable
from .tables import Tables, pack


class _Default(str):
    """A default value, which `is` can tell from the same word passed by the user."""


_DEFAULT_TIMING = _Default("current")


class Arm(Frozen):
    """One patient, channel, machine or bridge, as a small POMDP whose actions have costs.

    An arm is immutable, and is validated once when it is made. Every array has the action first,
    and action 0 is the passive one.

    A table with three axes may also be a list of SciPy sparse matrices, one for each action. A row
    of probabilities whose sum misses 1 by up to 1e-5 is rescaled. So is a row that was rounded to
    two or more decimals, with a warning. A large table that is mostly zeros is stored sparse, and
    only once for all the arms that have it.

    Args:
        transitions: The probabilities `[action, state, next state]`. Each row sums to 1.
        signals: The observation probabilities `[action, state, signal]`. Each row sums to 1. The
            word `"observed"` gives a fully observed arm, whose signal is its next state.
        rewards: An array `[action, state]`, `[state]` or `[action, state, next state]`. The last
            form is reduced to its expectation over the next state.
        costs: What each action takes from the budget, as an array `[action]`. No cost is negative,
            and the first is 0. The default is 0, 1, 2, ...
        belief: The distribution `[state]` of the first state. The default is uniform.
        signal_from: Whether a signal is drawn from the state before the transition (`"current"`)
            or from the state after it (`"next"`, as in `.pomdp` files).
        final_rewards: The worth `[state]` of the state after a problem's last step. It is paid
            once, and is discounted as step `horizon`. The default is 0.
        name: The arm's name in messages and pictures.
        state_names: A name for each state.
        action_names: A name for each action.
        signal_names: A name for each signal.

    Attributes:
        rewards: The expected rewards `[action, state]`, in whichever form they were given.
        costs: The costs `[action]`.
        belief: The start belief `[state]`.
        final_rewards: The final rewards `[state]`.
        signal_from: `"current"` or `"next"`.
        name: The arm's name, or None.
        state_names: The names of the states, or None.
        action_names: The names of the actions, or None.
        signal_names: The names of the signals, or None.
        n_states: The number of states.
        n_actions: The number of actions.
        n_signals: The number of signals.

    Raises:
        PormabError: If an argument is invalid. The message names the entry that is wrong.
    """

    _ARGUMENTS = (
        "transitions",
        "signals",
        "rewards",
        "costs",
        "belief",
        "signal_from",
        "final_rewards",
        "name",
        "state_names",
        "action_names",
        "signal_names",
    )

    rewards: Floats
    costs: Floats
    belief: Floats
    final_rewards: Floats
    signal_from: Literal["current", "next"]
    name: str | None
    state_names: tuple[str, ...] | None
    action_names: tuple[str, ...] | None
    signal_names: tuple[str, ...] | None
    n_states: int
    n_actions: int
    n_signals: int

    # These two are the transitions and the signals as they are stored. They are not public.
    moves: StochasticTable
    emissions: StochasticTable
    _has_final_rewards: bool
    _rewards_by_next_state: StochasticTable | None

    def __init__(
        self,
        transitions: TableLike,
        signals: TableLike,
        rewards: TableLike,
        costs: ArrayLike | None = None,
        belief: ArrayLike | None = None,
        signal_from: str = _DEFAULT_TIMING,
        *,
        final_rewards: ArrayLike | None = None,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        signal_names: Sequence[str] | None = None,
    ) -> None:
        self._freeze(name=checks.optional_name(name))
        try:
            self._freeze(
                signal_from=_checked_timing(signal_from, signals),
                state_names=checks.optional_names("state_names", state_names),
                action_names=checks.optional_names("action_names", action_names),
                signal_names=checks.optional_names("signal_names", signal_names),
            )
            with remarks_at():
                self._set_dynamics(transitions, signals)
                self._set_arrays(rewards, costs, belief, final_rewards)
                self._check_name_counts()
                if signal_from is _DEFAULT_TIMING and self.signal_from == "current":
                    self._warn_if_observed_late()
        except PormabError as error:
            raise PormabError(f"arm {name!r}: {error}" if name else str(error)) from None

    def _transition_axes(self, n_actions: int | None, n_states: int | None) -> list[checks.Axis]:
        return [
            ("action", n_actions, self.action_names),
            ("state", n_states, self.state_names),
            ("next state", n_states, self.state_names),
        ]

    def _set_dynamics(self, transitions: TableLike, signals: TableLike) -> None:
        """Check and store both tables of probabilities, which also decide the arm's sizes."""
        table = input_forms.as_table("transitions", transitions, self._transition_axes(None, None))
        input_forms.check_axis_order(table.shape)
        n_actions, n_states, _ = table.shape
        axes = self._transition_axes(n_actions, n_states)
        checks.check_shape("transitions", table.shape, axes)
        self._freeze(moves=input_forms.as_stochastic("transitions", table, axes))

        if isinstance(signals, str):
            signals = input_forms.identity(n_actions, n_states)
        action_axis, state_axis, _ = axes
        axes = [action_axis, state_axis, ("signal", None, self.signal_names)]
        table = input_forms.as_table("signals", signals, axes)
        self._freeze(emissions=input_forms.as_stochastic("signals", table, axes))
        self._freeze(n_states=n_states, n_actions=n_actions, n_signals=self.emissions.n_columns)

    def _set_arrays(
        self,
        rewards: TableLike,
        costs: ArrayLike | None,
        belief: ArrayLike | None,
        final_rewards: ArrayLike | None,
    ) -> None:
        if costs is None:
            costs = np.arange(self.n_actions)
        if belief is None:
            belief = np.full(self.n_states, 1 / self.n_states)
        if final_rewards is None:
            final_rewards = np.zeros(self.n_states)
        axes = self._transition_axes(self.n_actions, self.n_states)
        action_axis, state_axis, _ = axes
        expected_rewards, by_next_state = input_forms.as_rewards(rewards, self.moves, axes)
        self._freeze(
            rewards=expected_rewards,
            _rewards_by_next_state=by_next_state,
            costs=checks.numbers("costs", costs, [action_axis]),
            belief=checks.probabilities("belief", belief, [state_axis]),
            final_rewards=checks.numbers("final_rewards", final_rewards, [state_axis]),
        )
        self._freeze(_has_final_rewards=bool(self.final_rewards.any()))
        input_forms.check_costs(self.costs, action_axis)

    def _check_name_counts(self) -> None:
        for axis, names, size in (
            ("state", self.state_names, self.n_states),
            ("action", self.action_names, self.n_actions),
            ("signal", self.signal_names, self.n_signals),
        ):
            if names is not None and len(names) != size:
                raise PormabError(f"{axis}_names has {len(names)} names; give {size}, one a {axis}")

    def _warn_if_observed_late(self) -> None:
        """Identity signals under the default timing were most likely meant as an observed arm."""
        if input_forms.is_identity(self.emissions):
            remark(
                "signals are the identity, so by default they show each state a step late",
                'write signals="observed" to see the state before acting, '
                'or signal_from="current" to keep this',
            )

    @property
    def transitions(self) -> Floats:
        """The transition probabilities, as a read-only array `[action, state, next state]`."""
        return self.moves.array

    @property
    def signals(self) -> Floats:
        """The observation probabilities, as a read-only array `[action, state, signal]`."""
        return self.emissions.array

    def update(self, belief: ArrayLike, action: int, signal: int) -> Floats:
        """Update a belief exactly, by Bayes' rule.

        With `T` for the transitions and `O` for the signals, the new belief in state `t` is
        proportional to::

            sum_s belief[s] * O[action, s, signal] * T[action, s, t]    if signal_from is "current"
            sum_s belief[s] * T[action, s, t] * O[action, t, signal]    if signal_from is "next"

        Args:
            belief: The distribution `[state]` of the state in which the action is taken.
            action: The index of the action.
            signal: The index of the signal that the action gave.

        Returns:
            The distribution `[state]` of the next state, as a new array.

        Raises:
            PormabError: If the signal has probability 0 under this belief and action.
        """
        state_axis = "state", self.n_states, self.state_names
        updated = checks.probabilities("belief", belief, [state_axis])
        action = check_integer("action", action, 0, self.n_actions - 1)
        signal = check_integer("signal", signal, 0, self.n_signals - 1)
        if update_one(self.tables, action, signal, updated, np.empty(self.n_states)) == 0:
            raise PormabError(
                f"signal {signal} is impossible after action {action} from the belief "
                f"{updated.tolist()}: check the arm's signals and signal_from"
            )
        return updated

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some of the constructor's arguments changed.

        Args:
            **changes: Any arguments of `Arm`, by name. `signals="observed"` also sets the timing
                to `"next"` and drops the signals' names, unless those are given too.

        Returns:
            The new arm, which is validated like any other.
        """
        if isinstance(changes.get("signals"), str):
            changes = {"signal_from": "next", "signal_names": None} | changes
        elif "signals" in changes and self.signal_from == "current":
            changes = {"signal_from": _DEFAULT_TIMING} | changes
        return super().replace(**changes)

    def _arguments(self) -> dict[str, Any]:
        # The tables are passed as they are stored, so that sparse ones are never made dense.
        overrides: dict[str, Any] = {"transitions": self.moves, "signals": self.emissions}
        if not self._has_final_rewards:
            # Zeros would have the wrong length in a copy with another number of states.
            overrides["final_rewards"] = None
        return {
            name: overrides[name] if name in overrides else getattr(self, name)
            for name in self._ARGUMENTS
        }

    @functools.cached_property
    def fingerprint(self) -> str:
        """The SHA-256 digest of the arm's numbers and timing. Its names do not count."""
        digest = self._digest_of_dynamics()
        arrays = [self.rewards, self.costs, self.belief]
        if self._has_final_rewards:
            arrays.append(self.final_rewards)
        for array in arrays:
            digest.update(array.astype("<f8").tobytes())
        return digest.hexdigest()

    def _digest_of_dynamics(self) -> "hashlib._Hash":
        """The start of the fingerprint. Arms that share large tables compute it only once."""
        if self.n_states <= FEW_STATES:
            return self._hash_dynamics()
        key = self.emissions.key, self.signal_from
        if key not in self.moves.digests:
            self.moves.digests[key] = self._hash_dynamics()
        digest: hashlib._Hash = self.moves.digests[key].copy()
        return digest

    def _hash_dynamics(self) -> "hashlib._Hash":
        """Hash the dense tables, so that the fingerprint does not depend on how they are stored."""
        digest = hashlib.sha256(repr((self.emissions.shape, self.signal_from)).encode())
        for table in (self.moves, self.emissions):
            for block in table.dense_blocks():
                digest.update(np.ascontiguousarray(block, "<f8").data)
        return digest

    @functools.cached_property
    def tables(self) -> Tables:
        """The numbers, packed for this package's kernels. Their layout is not public."""
        return pack([self], np.zeros(1, dtype=np.int64), budget=float(self.costs.max()))

    def _identity(self) -> tuple[object, ...]:
        return self.fingerprint, self.name, self.state_names, self.action_names, self.signal_names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arm) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        sizes = f"{self.n_states} states, {self.n_actions} actions, {self.n_signals} signals"
        return f"<Arm{name}: {sizes}>"


def _checked_timing(signal_from: str, signals: TableLike) -> Literal["current", "next"]:
    """The arm's timing as a plain string. `signals="observed"` implies `"next"`."""
    timing = check_choice("signal_from", signal_from, ("current", "next"))
    if not isinstance(signals, str):
        return "next" if timing == "next" else "current"
    if signals != "observed":
        raise PormabError(
            f"signals is {signals[:40]!r}; give an array [action, state, signal], or 'observed'"
        )
    if timing == "current" and signal_from is not _DEFAULT_TIMING:
        raise PormabError(
            "signals='observed' shows the next state, but signal_from is 'current'; remove "
            "that, or give identity matrices to see the state a step late"
        )
    return "next"


def check_arm(arm: object) -> Arm:
    """Return the argument of a public function if it is an `Arm`."""
    if not isinstance(arm, Arm):
        raise PormabError(f"arm must be an Arm, such as problem.arms[0], not {arm!r}")
    return arm


def rewards_by_next_state(arm: Arm) -> StochasticTable | None:
    """The rewards `[action, state, next state]`, if they were given in that form."""
    return arm._rewards_by_next_state


def has_final_rewards(*arms: Arm) -> bool:
    """Whether any of the arms has a final reward that is not 0."""
    return any(arm._has_final_rewards for arm in arms)


def warn_of_final_rewards(why: str, *arms: Arm) -> None:
    """Warn that the arms' final rewards are left out for this reason, if they have any."""
    if has_final_rewards(*arms):
        warn_ignored("final_rewards", why)


def last_step_rewards(arm: Arm, discount: float) -> Floats:
    """The rewards `[action, state]` of a last step, which include the expected final reward."""
    return arm.rewards + discount * arm.moves.expectation(arm.final_rewards)
