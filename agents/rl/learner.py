"""What the learners share: settings, training in rounds, checkpoints and the learning curve."""

import abc
import contextlib
import math
import tomllib
from collections.abc import Callable, Collection, Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger

from pormab_gym import Agent, PormabError, Problem, Training, View, evaluate
from pormab_gym._util.errors import (
    check_choice,
    check_flag,
    check_integer,
    check_real,
    ignored,
    warn,
)
from pormab_gym._util.stopwatch import clock
from pormab_gym.evaluation.models.global_luck import GlobalLuck
from pormab_gym.evaluation.runner import TRAINING, stream_seeds
from pormab_gym.files.text import PathLike, at
from pormab_gym.model.problem import needs_the_step
from pormab_gym.solvers.horizon import check_episode_length

from . import checkpoint as checkpoints

_CURVE_EPISODES, _CURVE_ARMS = 32, 320  # at most, for a point of the curve; arms average out luck
_LEAST = {"batch_size": 2, "n_steps": 2}  # advantages are normalised over a batch
_SHARES = ("gae_lambda", "exploration", "clip_range", "cooling")  # settings from 0 to 1


class Learner(abc.ABC):
    """An agent that trains when it is made.

    Args:
        seed: the training seed. Training never meets an episode that `evaluate` plays.
        out: a folder for a checkpoint after each round. If it holds one, training goes on from it.
        checkpoint: a folder to load the agent from, in place of training.
        transfer: accept a checkpoint that was trained on another problem of the same sizes.
        progress: called with the share of the training that is done.
        **settings: `steps`, and the others in `hyperparameters.toml`.
    """

    learns = True
    kind: ClassVar[str]  # its section of hyperparameters.toml
    given: str
    transfers: ClassVar[bool] = False  # whether it is meant for problems it was not trained on
    sees_the_step: ClassVar[bool] = False

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        out: PathLike | None = None,
        checkpoint: PathLike | None = None,
        transfer: bool = False,
        progress: Callable[[float], object] | None = None,
        **settings: Any,
    ) -> None:
        check_episode_length(problem, "playing episodes")
        if needs_the_step(problem) and not self.sees_the_step:
            warn(f"{self.kind} is not shown the step, so cannot plan for budgets or final rewards")
        self.problem, self._made_for = problem, problem.fingerprint
        self.gamma = problem.discount if problem.discount < 1 else 1 - 1 / (1 + problem.horizon)
        self.config = config = checkpoints.Config(
            agent=self.kind,
            problem_name=problem.name,
            problem_fingerprint=problem.fingerprint,
            needs=self._needs(),
            seed=check_integer("seed", seed, 0),
            settings=self.checked_settings(settings),
        )
        self.extras: checkpoints.Arrays = {}  # what a subclass keeps beside the weights
        folder, arrays = None if out is None else Path(str(out)), None
        if transfer and checkpoint is None:
            ignored("transfer", "no checkpoint is given")
        self._warn_of_unused(settings)
        if checkpoint is not None:
            if settings or out is not None:
                raise PormabError("a checkpoint brings its own settings: give no others, nor out")
            transfer = check_flag("transfer", transfer, strict=True)
            arrays = self._load(Path(str(checkpoint)), transfer)
            if seed not in (0, self.config.seed):
                ignored(f"seed={seed}", f"the checkpoint was trained with {self.config.seed}")
        elif folder is not None and (folder / "config.json").exists():
            arrays = self._load(folder, None)
        self.settings: dict[str, Any] = self.config.settings
        config = self.config
        with _one_thread(), GlobalLuck(0):  # Stable-Baselines3 seeds the global generators
            self.model = self._build(self._round_seed(0))
            self.model.set_logger(Logger(None, []))
            if arrays is not None:
                with at(checkpoint or out):
                    checkpoints.restore_policy(self.model.policy, arrays)
            while checkpoint is None and config.rounds_done < self.settings["rounds"]:
                self._train_round()
                if folder is not None:
                    weights = checkpoints.policy_arrays(self.model.policy)
                    checkpoints.save(folder, config, weights | self.extras)
                if progress:
                    progress(config.rounds_done / self.settings["rounds"])
            self._player = self._make_player()
        curve = [(int(steps), value) for steps, value in config.curve]
        self.training = Training(config.seed, config.steps_done, config.seconds, curve)

    @classmethod
    def checked_settings(cls, changes: dict[str, Any]) -> dict[str, Any]:
        text = files(__package__).joinpath("hyperparameters.toml").read_text("utf-8")
        settings: dict[str, Any] = tomllib.loads(text)[cls.kind]
        for name, value in changes.items():
            default = settings[check_choice(f"option of agent {cls.kind!r}", name, settings)]
            if isinstance(default, bool):
                value = check_flag(name, value, strict=True)
            elif isinstance(default, int):
                whole = isinstance(value, float) and value.is_integer()  # as in steps=1e6
                value = check_integer(name, int(value) if whole else value, _LEAST.get(name, 1))
            elif isinstance(default, float):
                value = check_real(name, value, 0, 1 if name in _SHARES else math.inf)
            elif not isinstance(value, str):
                raise PormabError(f"{name} must be a text, not {value!r}")
            settings[name] = value
        return settings

    def _warn_of_unused(self, given: Collection[str]) -> None:
        if "noise" in given and self.config.settings["action"] != "scores":
            ignored("noise", "it explores scores, and the actions are levels")

    @abc.abstractmethod
    def _needs(self) -> dict[str, float | list[int]]:
        """What a problem must share with this one for the weights to fit it."""

    @abc.abstractmethod
    def _build(self, seed: int) -> BaseAlgorithm:
        """The untrained model, with its env."""

    @abc.abstractmethod
    def _learn(self, steps: int) -> int:
        """Train for about `steps` steps, and return how many it was."""

    @abc.abstractmethod
    def _make_player(self) -> Agent:
        """The model as it now stands, as an agent."""

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._player.reset(episodes, rng)

    def act(self, view: View) -> ArrayLike:
        with _one_thread():
            return self._player.act(view)

    def _round_seed(self, index: int) -> int:
        """Below 2**31, so it is none of the 64-bit seeds of evaluation episodes."""
        return stream_seeds(self.config.seed, TRAINING, index + 1)[index] >> 33

    def _train_round(self) -> None:
        """A round depends only on the weights and its number, so resuming changes nothing."""
        config, model, started = self.config, self.model, clock()
        left = self.settings["rounds"] - config.rounds_done
        rate = self.settings["learning_rate"] * left / self.settings["rounds"]
        model.lr_schedule = lambda _: rate
        model.set_random_seed(self._round_seed(1 + config.rounds_done))
        model._last_obs = None  # begin with fresh episodes
        with self._divergence_explained():
            config.steps_done += self._learn((self.settings["steps"] - config.steps_done) // left)
        config.rounds_done += 1
        config.seconds += clock() - started
        episodes = max(2, min(_CURVE_EPISODES, _CURVE_ARMS // self.problem.n_arms))
        seed = stream_seeds(config.seed, TRAINING, 1)[0]
        result = evaluate(self.problem, self._make_player(), episodes, seed)
        config.curve.append([config.steps_done, result.mean])

    @contextlib.contextmanager
    def _divergence_explained(self) -> Iterator[None]:
        try:
            yield
            sound = all(weights.isfinite().all() for weights in self.model.policy.parameters())
        except FloatingPointError:
            sound = False
        except ValueError as error:  # from a PyTorch distribution
            if "to satisfy the constraint" not in str(error):
                raise
            sound = False
        if not sound:
            raise PormabError(
                f"{self.kind} diverged in round {self.config.rounds_done + 1} of its training; "
                f"choose a learning_rate below {self.settings['learning_rate']:g}"
            )

    def _load(self, folder: Path, transfer: bool | None) -> checkpoints.Arrays:
        """Take over a checkpoint's config. `transfer` is None when training is to go on."""
        stored, arrays = checkpoints.load(folder)
        with at(folder):
            if stored.agent != self.kind:
                raise PormabError(f"holds the agent {stored.agent!r}, not {self.kind!r}")
            for name, value in self.config.needs.items():
                if (found := stored.needs.get(name)) != value:
                    raise PormabError(
                        f"does not fit: it was trained with {name} {str(found)[:80]}, and this "
                        f"problem has {str(value)[:80]}"
                    )
            moved = stored.problem_fingerprint != self.problem.fingerprint
            if moved and (transfer is None or not (transfer or self.transfers)):
                fix = "choose another folder" if transfer is None else "or pass transfer=True"
                raise PormabError(
                    f"was trained on another problem ({stored.problem_name!r}); use that one, {fix}"
                )
            stored.settings = self.checked_settings(stored.settings)
            wanted = self.config.settings | {"seed": self.config.seed}
            for name, value in (stored.settings | {"seed": stored.seed}).items():
                if transfer is None and wanted[name] != value:
                    raise PormabError(
                        f"was begun with {name}={value}, not {wanted[name]}; "
                        "repeat that to resume, or choose another folder"
                    )
        self.config = stored
        self.extras = {key: value for key, value in arrays.items() if "/" not in key}
        return arrays


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small run fastest on one thread, and then give the same numbers anywhere."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
