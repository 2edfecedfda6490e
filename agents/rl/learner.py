"""What the learners share: training in rounds, checkpoints and the learning curve.

Training is divided into rounds, over which the learning rate falls in a straight line. Each round
starts from fresh episodes and a seed of its own, and ends with a point of the learning curve and a
checkpoint. So a round depends only on its number and on the checkpoint before it, and training
that is interrupted and resumed ends in the same weights.
"""

import abc
import contextlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger

from pormab_gym import Agent, PormabError, Problem, Training, View, evaluate
from pormab_gym._util.errors import check_flag, check_integer, warn, warn_ignored
from pormab_gym._util.stopwatch import clock
from pormab_gym.evaluation.models.global_generators import SeededGlobalGenerators
from pormab_gym.evaluation.runner import TRAINING, stream_seeds
from pormab_gym.files.text import PathLike, errors_at
from pormab_gym.model.problem import is_time_dependent
from pormab_gym.solvers.horizon import check_episode_length

from . import checkpoint as checkpoints
from .checkpoint import Arrays, Config, Requirements
from .settings import resolve_settings

# With this `log_interval`, Stable-Baselines3 spends no time on logs that nobody reads.
NEVER_LOG = 10**9

# A point of the learning curve is the mean over at most this many episodes.
_MAX_CURVE_EPISODES = 32

# Many arms average out the noise by themselves, so those episodes have about this many in all.
_CURVE_ARMS = 320


class Learner(abc.ABC):
    """An agent that trains when it is made.

    Args:
        problem: the problem to train on and to play.
        seed: the training seed. Training never meets an episode that `evaluate` plays.
        out: a folder for a checkpoint after each round. If it holds one, training resumes from it.
        checkpoint: a folder to load the agent from, in place of training.
        transfer: accept a checkpoint that was trained on another problem of the same sizes.
        progress: a function that is called with the share of the training that is done.
        **settings: `steps`, and the other settings in `hyperparameters.toml`.

    Attributes:
        agent_name: the agent's name, which is also its section of `hyperparameters.toml`.
        given: what the agent is shown, as a leaderboard lists it.
        transfers: whether it is meant for problems that it was not trained on.
        sees_the_step: whether its input includes the step and that step's budget.
        gamma: the discount in training. An undiscounted problem gets one that suits its horizon.
        model: the Stable-Baselines3 model.
        training: the seed, steps, seconds and learning curve.
    """

    learns = True
    agent_name: ClassVar[str]
    given: str
    transfers: ClassVar[bool] = False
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
        if is_time_dependent(problem) and not self.sees_the_step:
            warn(
                f"{self.agent_name} is not shown the step, so cannot plan for budgets or final "
                "rewards"
            )
        self.problem = problem
        self.problem_fingerprint = problem.fingerprint
        self.gamma = problem.discount if problem.discount < 1 else 1 - 1 / (1 + problem.horizon)
        self.config = Config(
            agent=self.agent_name,
            problem_name=problem.name,
            problem_fingerprint=problem.fingerprint,
            needs=self._requirements(),
            seed=check_integer("seed", seed, 0),
            settings=resolve_settings(self.agent_name, settings),
        )
        # A subclass keeps here the arrays that a checkpoint must hold beside the weights.
        self._statistics: Arrays = {}
        if transfer and checkpoint is None:
            warn_ignored("transfer", "no checkpoint is given")
        self._warn_of_unused_settings(settings)

        out_folder = None if out is None else Path(str(out))
        saved_arrays = None
        if checkpoint is not None:
            if settings or out is not None:
                raise PormabError("a checkpoint brings its own settings: give no others, nor out")
            transfer = check_flag("transfer", transfer, strict=True)
            saved_arrays = self._load_to_play(Path(str(checkpoint)), transfer)
            if seed not in (0, self.config.seed):
                warn_ignored(f"seed={seed}", f"the checkpoint was trained with {self.config.seed}")
        elif out_folder is not None and checkpoints.exists(out_folder):
            saved_arrays = self._load_to_resume(out_folder)

        # Stable-Baselines3 seeds the global generators, which are put back afterwards.
        with _one_torch_thread(), SeededGlobalGenerators(0):
            self.model = self._build_model(self._round_seed(0))
            self.model.set_logger(Logger(None, []))
            if saved_arrays is not None:
                with errors_at(checkpoint or out):
                    checkpoints.restore_policy(self.model.policy, saved_arrays)
            if checkpoint is None:
                self._train(out_folder, progress)
            self._greedy_agent = self._make_greedy_agent()
        config = self.config
        curve = [(int(steps), value) for steps, value in config.curve]
        self.training = Training(config.seed, config.steps_done, config.seconds, curve)

    @property
    def settings(self) -> dict[str, Any]:
        """The settings in force, which are the checkpoint's if one was loaded."""
        return self.config.settings

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        """Begin a batch of episodes."""
        self._greedy_agent.reset(episodes, rng)

    def act(self, view: View) -> ArrayLike:
        """Return the actions `[episode, arm]` of the trained policy, without exploration."""
        with _one_torch_thread():
            return self._greedy_agent.act(view)

    @abc.abstractmethod
    def _requirements(self) -> Requirements:
        """Return what another problem must share with this one for the weights to fit it."""

    @abc.abstractmethod
    def _build_model(self, seed: int) -> BaseAlgorithm:
        """Return the untrained model, with its env."""

    @abc.abstractmethod
    def _learn(self, steps: int) -> int:
        """Train for about `steps` steps, and return the number that were taken."""

    @abc.abstractmethod
    def _make_greedy_agent(self) -> Agent:
        """Return an agent that plays the model as it now stands, without exploration."""

    def _warn_of_unused_settings(self, overridden: Collection[str]) -> None:
        if "noise" in overridden and self.settings["action"] != "scores":
            warn_ignored("noise", "it explores scores, and the actions are levels")

    def _round_seed(self, round_number: int) -> int:
        """Return a seed below 2**31, which is none of the 64-bit seeds of evaluation episodes.

        Rounds are numbered from 1, and 0 gives the seed of the initial weights.
        """
        return stream_seeds(self.config.seed, TRAINING, round_number + 1)[round_number] >> 33

    def _train(self, out_folder: Path | None, progress: Callable[[float], object] | None) -> None:
        config = self.config
        while config.rounds_done < self.settings["rounds"]:
            self._train_round()
            config.curve.append([config.steps_done, self._estimate_value()])
            if out_folder is not None:
                arrays = checkpoints.policy_arrays(self.model.policy) | self._statistics
                checkpoints.save(out_folder, config, arrays)
            if progress:
                progress(config.rounds_done / self.settings["rounds"])

    def _train_round(self) -> None:
        started = clock()
        config = self.config
        rounds_left = self.settings["rounds"] - config.rounds_done
        learning_rate = self.settings["learning_rate"] * rounds_left / self.settings["rounds"]
        self.model.lr_schedule = lambda _: learning_rate
        self.model.set_random_seed(self._round_seed(config.rounds_done + 1))
        # This is how Stable-Baselines3 is made to reset its envs and yet keep counting steps.
        self.model._last_obs = None
        steps = (self.settings["steps"] - config.steps_done) // rounds_left
        with self._explain_divergence():
            config.steps_done += self._learn(steps)
        config.rounds_done += 1
        config.seconds += clock() - started

    def _estimate_value(self) -> float:
        """Return the policy's mean return, on episodes that are the same in every round."""
        episodes = max(2, min(_MAX_CURVE_EPISODES, _CURVE_ARMS // self.problem.n_arms))
        seed = stream_seeds(self.config.seed, TRAINING, 1)[0]
        return evaluate(self.problem, self._make_greedy_agent(), episodes, seed).mean

    @contextlib.contextmanager
    def _explain_divergence(self) -> Iterator[None]:
        """Turn the several ways in which divergence shows into one error that names the remedy."""
        try:
            yield
            finite = all(weights.isfinite().all() for weights in self.model.policy.parameters())
        except FloatingPointError:
            finite = False
        except ValueError as error:
            # PyTorch's distributions use these words when their parameters are NaN.
            if "to satisfy the constraint" not in str(error):
                raise
            finite = False
        if not finite:
            raise PormabError(
                f"{self.agent_name} diverged in round {self.config.rounds_done + 1} of its "
                f"training; choose a learning_rate below {self.settings['learning_rate']:g}"
            )

    def _load_to_play(self, folder: Path, transfer: bool) -> Arrays:
        """Adopt a checkpoint's config, and return its arrays."""
        remedy = None if transfer or self.transfers else "or pass transfer=True"
        return self._load(folder, remedy)

    def _load_to_resume(self, folder: Path) -> Arrays:
        """Adopt the config of a checkpoint of this very training, and return its arrays."""
        requested = self.settings | {"seed": self.config.seed}
        arrays = self._load(folder, "choose another folder")
        with errors_at(folder):
            for name, value in (self.settings | {"seed": self.config.seed}).items():
                if requested[name] != value:
                    raise PormabError(
                        f"was begun with {name}={value}, not {requested[name]}; "
                        "repeat that to resume, or choose another folder"
                    )
        return arrays

    def _load(self, folder: Path, other_problem_remedy: str | None) -> Arrays:
        """Load a checkpoint. If a remedy is given, one from another problem is refused with it."""
        saved, arrays = checkpoints.load(folder)
        with errors_at(folder):
            if saved.agent != self.agent_name:
                raise PormabError(f"holds the agent {saved.agent!r}, not {self.agent_name!r}")
            for name, value in self.config.needs.items():
                if (saved_value := saved.needs.get(name)) != value:
                    raise PormabError(
                        f"does not fit: it was trained with {name} {str(saved_value)[:80]}, and "
                        f"this problem has {str(value)[:80]}"
                    )
            if other_problem_remedy and saved.problem_fingerprint != self.problem.fingerprint:
                raise PormabError(
                    f"was trained on another problem ({saved.problem_name!r}); use that one, "
                    f"{other_problem_remedy}"
                )
            saved.settings = resolve_settings(self.agent_name, saved.settings)
        self.config = saved
        self._statistics = {name: array for name, array in arrays.items() if "/" not in name}
        return arrays


@contextlib.contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Networks this small run fastest on one thread, and then give the same numbers anywhere."""
    threads_before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads_before)
