"""Writing Cassandra's `.pomdp` format, in the subset that other solvers read."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .._util.errors import PormabError, check_real
from ..model.arm import Arm, warn_of_final_rewards
from .output import matching, write_output
from .pomdp_tokens import KEYWORDS
from .text import PathLike

# The layout that `write_pomdp` gives, to the end of the file. It has no comment and no shorthand.
_WRITTEN_POMDP = matching(
    "output of write_pomdp",
    rb"discount: \d\.\d+\nvalues: reward\nstates: .+\nactions: .+\nobservations: .+\nstart: .+\n"
    rb"(?:\n[TO]: \d+\n(?:-?\d\.\d+[ \n])++)++\n(?:R: \d+ : \d+ : \* : \* -?\d+\.\d+\n)++\Z",
)


def write_pomdp(arm: Arm, path: PathLike, discount: float, price: float = 0.0) -> None:
    """Write one arm. The format has no action costs, so `price * cost` comes off the rewards.

    The format draws signals from the next state. An arm with `signal_from="current"` is written
    with the state (state, last signal), which leaves every policy's value as it is.
    """
    if not isinstance(arm, Arm):
        raise PormabError(f"a .pomdp file holds one Arm, such as problem.arms[0], not {arm!r}")
    discount = check_real("discount", discount, 0, 1)
    warn_of_final_rewards("the .pomdp format has no horizon", arm)
    if arm.signal_from == "current":
        arm = _with_signal_in_state(arm)
    rewards = arm.rewards - check_real("price", price) * arm.costs[:, None]
    lines = [
        f"discount: {_numbers([discount])}",
        "values: reward",
        f"states: {_names(arm.state_names, arm.n_states)}",
        f"actions: {_names(arm.action_names, arm.n_actions)}",
        f"observations: {_names(arm.signal_names, arm.n_signals)}",
        f"start: {_numbers(arm.belief)}",
    ]
    for key, table in (("T", arm.transitions), ("O", arm.signals)):
        for action, matrix in enumerate(table):
            lines += ["", f"{key}: {action}", *map(_numbers, matrix)]
    lines.append("")
    for (action, state), reward in np.ndenumerate(rewards):
        lines.append(f"R: {action} : {state} : * : * {_numbers([reward])}")
    write_output(path, "\n".join(lines) + "\n", _WRITTEN_POMDP)


def _with_signal_in_state(arm: Arm) -> Arm:
    """State `s * signals + o` is state `s`, entered with signal `o`."""
    signals = arm.n_signals
    joint = np.einsum("ast,aso->asto", arm.transitions, arm.signals)
    return arm.replace(
        transitions=np.repeat(joint.reshape(arm.n_actions, arm.n_states, -1), signals, axis=1),
        signals=np.tile(np.eye(signals), (arm.n_actions, arm.n_states, 1)),
        rewards=np.repeat(arm.rewards, signals, axis=1),
        belief=np.kron(arm.belief, np.eye(signals)[0]),
        signal_from="next",
        final_rewards=None,
        state_names=arm.state_names
        and [f"{s}_{o}" for s in arm.state_names for o in range(signals)],
    )


def _numbers(values: Iterable[float]) -> str:
    """Full precision, with a leading zero and a point, and no exponent."""
    return " ".join(np.format_float_positional(value, trim="0") for value in values)


def _names(names: Sequence[str] | None, count: int) -> str:
    """The names if every reader takes them all, otherwise the count."""
    usable = {n for n in names or () if re.fullmatch(r"[A-Za-z][\w-]*", n, re.ASCII)}
    return " ".join(names) if names and len(usable - set(KEYWORDS)) == count else str(count)
