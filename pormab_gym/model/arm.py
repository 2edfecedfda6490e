"""One arm: a small POMDP whose actions have costs."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import PormabError, check_choice, check_integer, ignored
from .._util.remarks import remark, remarks_at
from . import checks
from . import input_forms as given
from .dynamics import update_one
from .frozen import Frozen
from .stochastic_table import FEW_STATES, StochasticTable
from .tables import Tables, pack


class _Unsaid(str):
    """A default that can be told from the same word, given."""


_CURRENT = _Unsaid("current")
_A_STEP_LATE = (
    'write signals="observed" to see the state before acting, or signal_from="current" to keep this'
)


class Arm(Frozen):
    """One patient, channel, machine or bridge. Immutable, and validated once.

    Args:
        transitions: `[action, state, next state]`; each row sums to 1.
        signals: `[action, state, signal]`; each row sums to 1. `"observed"` shows the next state.
        rewards: `[action, state]`, `[state]`, or `[action, state, next state]`, of which the mean
            over the next state is kept.
        costs: `[action]`, reals of at least 0 of which the first is 0. Default 0, 1, 2, ...
        belief: `[state]`, the start distribution. Default uniform.
        signal_from: whether a signal is drawn from the state before the move (`"current"`) or
            after it (`"next"`, as in `.pomdp` files).
        final_rewards: `[state]`, the worth of the state after a problem's last step. It is paid
            once, and discounted as step `horizon`. Default 0.
        name, state_names, action_names, signal_names: shown in messages and pictures.

    A table with three axes may be a list of SciPy sparse matrices, one an action. Rows that miss 1
    by up to 1e-5 are rescaled; so, with a warning, are those that were rounded to two or more
    decimals. Of a table that is mostly zeros only the rest is stored, once for all that have it.
    """

    _ARGUMENTS = (
        *("transitions", "signals", "rewards", "costs", "belief", "signal_from"),
        *("final_rewards", "name", "state_names", "action_names", "signal_names"),
    )

    moves: StochasticTable  # the transitions as they are stored; not public
    emissions: StochasticTable  # the same for the signals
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
    _ends: bool  # whether a final reward is not 0
    _by_next_state: StochasticTable | None  # the rewards, if they were given so

    def __init__(
        self,
        transitions: given.Table,
        signals: given.Table,
        rewards: given.Table,
        costs: ArrayLike | None = None,
        belief: ArrayLike | None = None,
        signal_from: str = _CURRENT,
        *,
        final_rewards: ArrayLike | None = None,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        signal_names: Sequence[str] | None = None,
    ) -> None:
        self._freeze(name=checks.optional_name(name))
        try:
            timing = check_choice("signal_from", signal_from, ("current", "next"))
            self._freeze(
                signal_from="next" if timing == "next" else "current",
                state_names=checks.optional_names("state_names", state_names),
                action_names=checks.optional_names("action_names", action_names),
                signal_names=checks.optional_names("signal_names", signal_names),
            )
            if isinstance(signals, str):
                self._observe(signals, signal_from)
            with remarks_at():
                self._take_arrays(transitions, signals, rewards, costs, belief, final_rewards)
                if signal_from is _CURRENT and self.signal_from == "current":
                    self._check_timing()
        except PormabError as error:
            raise PormabError(f"arm {name!r}: {error}" if name else str(error)) from None

    def _observe(self, word: str, signal_from: str) -> None:
        if word != "observed":
            raise PormabError(
                f"signals is {word[:40]!r}; give an array [action, state, signal], or 'observed'"
            )
        if signal_from == "current" and signal_from is not _CURRENT:
            raise PormabError(
                "signals='observed' shows the next state, but signal_from is 'current'; remove "
                "that, or give identity matrices to see the state a step late"
            )
        self._freeze(signal_from="next")

    def _check_timing(self) -> None:
        if given.is_identity(self.emissions):
            case = "signals are the identity, so by default they show each state a step late"
            remark(case, _A_STEP_LATE)

    def replace(self, **changes: Any) -> Self:
        """A new arm with some of the constructor's arguments changed."""
        if isinstance(changes.get("signals"), str):
            changes = {"signal_from": "next", "signal_names": None} | changes
        elif "signals" in changes and self.signal_from == "current":
            changes = {"signal_from": _CURRENT} | changes
        return super().replace(**changes)

    def _take_arrays(
        self,
        transitions: given.Table,
        signals: given.Table,
        rewards: given.Table,
        costs: ArrayLike | None,
        belief: ArrayLike | None,
        final_rewards: ArrayLike | None,
    ) -> None:
        def axes(actions: int | None, states: int | None) -> list[checks.Axis]:
            return [
                ("action", actions, self.action_names),
                ("state", states, self.state_names),
                ("next state", states, self.state_names),
            ]

        moves = given.table("transitions", transitions, axes(None, None))
        given.check_square(moves.shape)
        actions, states, _ = moves.shape
        action, state, _ = by_next = axes(actions, states)
        checks.check_shape("transitions", moves.shape, by_next)
        self._freeze(moves=given.chances("transitions", moves, by_next))
        by_signal = [action, state, ("signal", None, self.signal_names)]
        signals = given.identity(actions, states) if isinstance(signals, str) else signals
        costs = np.arange(actions) if costs is None else costs
        belief = np.full(states, 1 / states) if belief is None else belief
        final_rewards = np.zeros(states) if final_rewards is None else final_rewards
        shown = given.table("signals", signals, by_signal)
        self._freeze(emissions=given.chances("signals", shown, by_signal))
        means, by_next_state = given.rewards(rewards, self.moves, by_next)
        self._freeze(
            rewards=means,
            _by_next_state=by_next_state,
            costs=checks.numbers("costs", costs, [action]),
            belief=checks.probabilities("belief", belief, [state]),
            final_rewards=checks.numbers("final_rewards", final_rewards, [state]),
        )
        self._freeze(_ends=bool(self.final_rewards.any()))
        self._freeze(n_states=states, n_actions=actions, n_signals=self.emissions.shape[2])
        given.check_costs(self.costs, action)
        for what, size in (("state", states), ("action", actions), ("signal", self.n_signals)):
            names = getattr(self, f"{what}_names")
            if names is not None and len(names) != size:
                raise PormabError(f"{what}_names has {len(names)} names; give {size}, one a {what}")

    @property
    def transitions(self) -> Floats:
        return self.moves.array

    @property
    def signals(self) -> Floats:
        return self.emissions.array

    def _arguments(self) -> dict[str, Any]:
        own = {"transitions": self.moves, "signals": self.emissions}
        unset = {} if self._ends else {"final_rewards": None}  # so that the states can be replaced
        return {name: own.get(name) or getattr(self, name) for name in self._ARGUMENTS} | unset

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of the arm's numbers and timing. Names do not count."""
        digest = self._digest_of_dynamics()
        for array in (self.rewards, self.costs, self.belief, *[self.final_rewards] * self._ends):
            digest.update(array.astype("<f8").tobytes())
        return digest.hexdigest()

    def _digest_of_dynamics(self) -> "hashlib._Hash":
        known = self.moves.digests if self.n_states > FEW_STATES else {}
        key = self.n_states > FEW_STATES and self.emissions.key, self.signal_from
        if key not in known:
            digest = hashlib.sha256(repr((self.emissions.shape, self.signal_from)).encode())
            for table in (self.moves, self.emissions):
                for run in table.runs():
                    digest.update(np.ascontiguousarray(run, "<f8").data)
            known[key] = digest
        copy: hashlib._Hash = known[key].copy()
        return copy

    @functools.cached_property
    def tables(self) -> Tables:
        """The numbers, packed for this package's kernels. Their layout is not public."""
        return pack([self], np.zeros(1, dtype=np.int64), budget=float(self.costs.max()))

    def update(self, belief: ArrayLike, action: int, signal: int) -> Floats:
        """The exact belief about the next state, after `action` gave `signal`."""
        held = checks.probabilities("belief", belief, [("state", self.n_states, self.state_names)])
        action = check_integer("action", action, 0, self.n_actions - 1)
        signal = check_integer("signal", signal, 0, self.n_signals - 1)
        if update_one(self.tables, action, signal, held, np.empty(self.n_states)) == 0:
            raise PormabError(
                f"signal {signal} is impossible after action {action} from the belief "
                f"{held.tolist()}: check the arm's signals and signal_from"
            )
        return held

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


def check_arm(arm: object) -> Arm:
    if not isinstance(arm, Arm):
        raise PormabError(f"arm must be an Arm, such as problem.arms[0], not {arm!r}")
    return arm


def rewards_by_next_state(arm: Arm) -> StochasticTable | None:
    """The rewards as they were given, if their mean depends on the transitions."""
    return arm._by_next_state


def has_final_rewards(*arms: Arm) -> bool:
    return any(arm._ends for arm in arms)


def warn_of_final_rewards(why: str, *arms: Arm) -> None:
    if has_final_rewards(*arms):
        ignored("final_rewards", why)


def last_rewards(arm: Arm, discount: float) -> Floats:
    """`[action, state]` in a last step, where an action also earns the final reward it leads to."""
    return arm.rewards + discount * arm.moves.expectation(arm.final_rewards)
