"""Checkpoints: a folder with `config.json` and an `.npz` of weights. Nothing is pickled."""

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
from pormab_gym.files.text import at, write_atomically

FORMAT, VERSION = "pormab-checkpoint", 1

Arrays = dict[str, np.ndarray[Any, Any]]


class Config(Record):
    format: str = FORMAT
    version: int = VERSION
    agent: str
    problem_name: str | None
    problem_fingerprint: str
    needs: dict[str, float | list[int]]  # what any problem must share for the weights to fit
    seed: int
    settings: dict[str, Any]
    rounds_done: int = pydantic.Field(default=0, ge=0)
    steps_done: int = 0
    seconds: float = 0.0
    curve: list[list[float]] = pydantic.Field(default_factory=list)  # as in `Training`
    weights_sha256: str = pydantic.Field(default="", pattern="^[0-9a-f]*$", max_length=64)


def policy_arrays(policy: BasePolicy) -> Arrays:
    """The network's weights, and the optimiser's state."""
    arrays = {f"policy/{name}": value.numpy() for name, value in policy.state_dict().items()}
    for index, state in policy.optimizer.state_dict()["state"].items():
        arrays |= {f"optimizer/{index}/{name}": np.asarray(value) for name, value in state.items()}
    return arrays


def restore_policy(policy: BasePolicy, arrays: Arrays) -> None:
    weights: dict[str, torch.Tensor] = {}
    states: dict[int, dict[str, torch.Tensor]] = {}
    for key, array in arrays.items():
        part, _, name = key.partition("/")
        if part == "policy":
            weights[name] = torch.tensor(array)
        elif part == "optimizer":
            index, _, name = name.partition("/")
            states.setdefault(int(index), {})[name] = torch.tensor(array)
    try:
        policy.load_state_dict(weights)
    except RuntimeError:
        raise PormabError("the weights do not match the settings in config.json") from None
    policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": states})


def save(folder: Path, config: Config, arrays: Arrays) -> None:
    """The config names its weights and is replaced last, so an interruption loses one round."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    old = _weights_path(folder, config) if config.weights_sha256 else None
    config.weights_sha256 = hashlib.sha256(buffer.getvalue()).hexdigest()
    write_atomically(_weights_path(folder, config), buffer.getvalue())
    write_atomically(folder / "config.json", format_document(config.model_dump()) + "\n")
    if old is not None and old != _weights_path(folder, config):
        # Windows cannot remove a file that a virus scanner has open, and training need not stop.
        with contextlib.suppress(OSError):
            old.unlink()


def load(folder: Path) -> tuple[Config, Arrays]:
    with at(folder / "config.json"):
        config = read_document(folder / "config.json", Config, FORMAT, VERSION)
    path = _weights_path(folder, config)
    try:
        data = path.read_bytes()
        if hashlib.sha256(data).hexdigest() != config.weights_sha256:
            raise ValueError("it is not the file that config.json describes")
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            return config, dict(stored)
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise PormabError(f"{path}: cannot be read ({reason}); restore it or train anew") from None


def _weights_path(folder: Path, config: Config) -> Path:
    return folder / f"weights-{config.weights_sha256[:12]}.npz"
