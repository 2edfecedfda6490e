"""Writing Cassandra's `.pomdp` format, in the subset that other solvers read."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .._util.errors import PormabError, check_real
from ..model.arm import Arm, warn_of_final_rewards
from .output import matching, write_output
from .pomdp_tokens import KEYWORDS
from .text import PathLike

# This matches a whole file as `write_pomdp` lays it out, with no comment and no shorthand.
_WRITTEN_POMDP = matching(
    "output of write_pomdp",
    rb"discount: \d\.\d+\nvalues: reward\nstates: .+\nactions: .+\nobservations: .+\nstart: .+\n"
    rb"(?:\n[TO]: \d+\n(?:-?\d\.\d+[ \n])++)++\n(?:R: \d+ : \d+ : \* : \* -?\d+\.\d+\n)++\Z",
)


def write_pomdp(arm: Arm, path: PathLike, discount: float, price: float = 0.0) -> None:
    """Write one arm in Cassandra's `.pomdp` format, in the subset that other solvers read.

    The format draws each signal from the next state. An arm with `signal_from="current"` is
    therefore written on the pairs (state, last signal), which leaves every policy's value as it is.
    The format has no horizon either, so final rewards are left out, with a warning.

    Args:
        arm: The arm to write.
        path: The file to write. If it holds anything but an earlier output of this function, that
            is kept under another name, with a warning.
        discount: The discount factor, from 0 to 1.
        price: The price of a unit of cost. The format has no action costs, so `price * cost` is
            subtracted from each action's rewards.

    Raises:
        PormabError: If an argument is invalid, or the file cannot be written.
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
    for section, table in (("T", arm.transitions), ("O", arm.signals)):
        for action, matrix in enumerate(table):
            lines += ["", f"{section}: {action}", *map(_numbers, matrix)]
    lines.append("")
    for (action, state), reward in np.ndenumerate(rewards):
        lines.append(f"R: {action} : {state} : * : * {_numbers([reward])}")
    write_output(path, "\n".join(lines) + "\n", _WRITTEN_POMDP)


def _with_signal_in_state(arm: Arm) -> Arm:
    """An equivalent arm whose signal is drawn from the next state.

    Its state `s * n_signals + o` stands for being in state `s` after signal `o`, and always gives
    that signal. It starts as if after signal 0, which has no effect.
    """
    n_signals = arm.n_signals
    joint = np.einsum("ast,aso->asto", arm.transitions, arm.signals)
    state_names = None
    if arm.state_names:
        state_names = [
            f"{name}_{signal}" for name in arm.state_names for signal in range(n_signals)
        ]
    return arm.replace(
        transitions=np.repeat(joint.reshape(arm.n_actions, arm.n_states, -1), n_signals, axis=1),
        signals=np.tile(np.eye(n_signals), (arm.n_actions, arm.n_states, 1)),
        rewards=np.repeat(arm.rewards, n_signals, axis=1),
        belief=np.kron(arm.belief, np.eye(n_signals)[0]),
        signal_from="next",
        final_rewards=None,
        state_names=state_names,
    )


def _numbers(values: Iterable[float]) -> str:
    """Write numbers in full precision. Some readers need a leading zero, and take no exponent."""
    return " ".join(np.format_float_positional(value, trim="0") for value in values)


def _names(names: Sequence[str] | None, count: int) -> str:
    """The names if they are distinct and every reader takes them, and otherwise the count."""
    usable = {name for name in names or () if re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII)}
    return " ".join(names) if names and len(usable - set(KEYWORDS)) == count else str(count)
