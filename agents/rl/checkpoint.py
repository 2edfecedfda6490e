"""Checkpoints: a folder with `config.json` and an `.npz` of arrays. Nothing is pickled.

The arrays are named `policy/<name>` for the network's weights and `optimizer/<index>/<name>` for
the optimiser's state. A name without a slash is a statistic that the learner keeps for itself.
"""

import contextlib
import hashlib
import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import torch
from stable_baselines3.common.policies import BasePolicy

from pormab_gym import PormabError
from pormab_gym.files.documents import Record, format_document, read_document
from pormab_gym.files.text import errors_at, write_atomically

FORMAT = "pormab-checkpoint"
VERSION = 1

Arrays = dict[str, np.ndarray[Any, Any]]
Requirements = dict[str, float | list[int]]


class Config(Record):
    """The contents of `config.json`."""

    format: str = FORMAT
    version: int = VERSION
    agent: str
    problem_name: str | None
    problem_fingerprint: str
    needs: Requirements  # what a problem must share with that one for the weights to fit it
    seed: int
    settings: dict[str, Any]
    rounds_done: int = pydantic.Field(default=0, ge=0)
    steps_done: int = 0
    seconds: float = 0.0
    curve: list[list[float]] = pydantic.Field(default_factory=list)  # pairs of steps and value
    weights_sha256: str = pydantic.Field(default="", pattern="^[0-9a-f]*$", max_length=64)


def policy_arrays(policy: BasePolicy) -> Arrays:
    """Return the network's weights and the optimiser's state."""
    arrays = {f"policy/{name}": value.numpy() for name, value in policy.state_dict().items()}
    for index, state in policy.optimizer.state_dict()["state"].items():
        arrays |= {f"optimizer/{index}/{name}": np.asarray(value) for name, value in state.items()}
    return arrays


def restore_policy(policy: BasePolicy, arrays: Arrays) -> None:
    """Load what `policy_arrays` returned into a policy of the same shape."""
    weights: dict[str, torch.Tensor] = {}
    optimizer_state: dict[int, dict[str, torch.Tensor]] = {}
    for key, array in arrays.items():
        section, _, name = key.partition("/")
        if section == "policy":
            weights[name] = torch.tensor(array)
        elif section == "optimizer":
            index, _, name = name.partition("/")
            optimizer_state.setdefault(int(index), {})[name] = torch.tensor(array)
    try:
        policy.load_state_dict(weights)
    except RuntimeError:
        raise PormabError("the weights do not match the settings in config.json") from None
    policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": optimizer_state})


def exists(folder: Path) -> bool:
    """Return whether the folder holds a checkpoint."""
    return (folder / "config.json").exists()


def save(folder: Path, config: Config, arrays: Arrays) -> None:
    """Write a checkpoint, and record the digest of its arrays in `config`.

    The arrays go to a new file that is named after their digest, and `config.json` is replaced
    last. So an interruption leaves the previous checkpoint whole.
    """
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    old_path = _weights_path(folder, config) if config.weights_sha256 else None
    config.weights_sha256 = hashlib.sha256(buffer.getvalue()).hexdigest()
    new_path = _weights_path(folder, config)
    write_atomically(new_path, buffer.getvalue())
    write_atomically(folder / "config.json", format_document(config.model_dump()) + "\n")
    if old_path is not None and old_path != new_path:
        # Windows cannot remove a file that a virus scanner has open, and training need not stop.
        with contextlib.suppress(OSError):
            old_path.unlink()


def load(folder: Path) -> tuple[Config, Arrays]:
    """Read a checkpoint, and check its arrays against their digest."""
    with errors_at(folder / "config.json"):
        config = read_document(folder / "config.json", Config, FORMAT, VERSION)
    path = _weights_path(folder, config)
    try:
        data = path.read_bytes()
        if hashlib.sha256(data).hexdigest() != config.weights_sha256:
            raise ValueError("it is not the file that config.json describes")
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return config, dict(arrays)
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise PormabError(f"{path}: cannot be read ({reason}); restore it or train anew") from None


def _weights_path(folder: Path, config: Config) -> Path:
    return folder / f"weights-{config.weights_sha256[:12]}.npz"
