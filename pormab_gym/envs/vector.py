"""The native vector env: all sub-envs in one compiled step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from .._util.arrays import Ints
from .._util.errors import PormabError, check_choice, check_integer
from .arguments import ProblemSource, instance_option, resolve_problem
from .arm_rewards import ArmRewards
from .env import PormabEnv
from .episodes import NOTHING_SPENT, RENDER_MODES, Episodes, OnEpisodes
from .observations import BeliefObservation, Env
from .observer import Observer
from .spaces import action_space

Array = NDArray[Any]


class PormabVectorEnv(OnEpisodes, VectorEnv[Array, Ints, Array]):
    """`num_envs` copies of `PormabEnv`, with the trajectories that `SyncVectorEnv` would give.

    All sub-envs end in the same step, and are reset together. They share one instance.

    Args:
        max_episode_steps: truncate sooner than the horizon, as `TimeLimit` would.
        autoreset_mode: a `gymnasium.vector.AutoresetMode` or its value.

    The other arguments are those of `PormabEnv`.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemSource = None,
        *,
        observation: str = "signals",
        parameters: bool = False,
        arm_rewards: bool | str = False,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        on_overspend: str = "cut",
        render_mode: str | None = None,
        scenario: str = "PORMAB-v0",
        **arguments: Any,
    ) -> None:
        self.num_envs = check_integer("num_envs", num_envs, 1)
        self._flags = np.zeros(self.num_envs, bool), np.ones(self.num_envs, bool)
        source = resolve_problem(problem, scenario, arguments)
        self._episodes = Episodes(*source, self.num_envs, on_overspend, render_mode)
        if max_episode_steps not in (None, -1):  # -1 is Gymnasium's word for no limit
            limit = check_integer("max_episode_steps", max_episode_steps, 1)
            self._episodes.horizon = min(limit, self.problem.horizon)
        self._arm_rewards = ArmRewards.asked(self._episodes.simulator, arm_rewards)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self._mode = AutoresetMode(
            check_choice("autoreset_mode", mode, [known.value for known in AutoresetMode])
        )
        self.metadata = self.metadata | {"autoreset_mode": self._mode}
        self._observer = Observer(self._episodes.simulator, observation, parameters)
        self.single_observation_space = self._observer.space
        self.single_action_space = action_space(self.problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Sub-env `i` gets the seed `seed + i`, or `seed[i]`."""
        instance = instance_option(options, known=["reset_mask"])
        if not np.all((options or {}).get("reset_mask", True)):
            raise PormabError(
                "the sub-envs are reset together; for a partial reset_mask use "
                "gym.make_vec(..., vectorization_mode='sync')"
            )
        if seed is not None and not hasattr(seed, "__len__"):
            first = check_integer("seed", seed, 0)
            super().reset(seed=first)
            seed = range(first, first + self.num_envs)
        assert not isinstance(seed, int)
        if seed is not None and len(seed) != self.num_envs:
            raise PormabError(f"seed has {len(seed)} entries; give {self.num_envs}, one a sub-env")
        self._episodes.reset(seed, self.np_random, instance)
        info: dict[str, Any] = {
            key: np.full(self.num_envs, value) for key, value in NOTHING_SPENT.items()
        }
        if self._arm_rewards:
            info["arm_rewards"] = np.zeros(self._episodes.simulator.states.shape)
        return self._observer(), self._masked(**info)

    def step(self, actions: Ints) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        try:
            return self._step(actions)
        except BaseException as error:
            self._episodes.note_failed_step(error)
            raise

    def _step(self, actions: Ints) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes = self._episodes
        if episodes.ended and self._mode is AutoresetMode.NEXT_STEP and not episodes.interrupted:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), self._all(False), self._all(False), info
        if self._arm_rewards:
            self._arm_rewards.note()
        shown = self._observer.room()
        episodes.step(actions, shown)
        rewards, requested, spent = episodes.simulator.totals.T.copy()
        info = self._masked(overspent=requested > spent, requested_cost=requested, cost=spent)
        if self._arm_rewards:
            info |= self._masked(arm_rewards=self._arm_rewards())
        observations, ended = self._observer() if shown is None else shown, episodes.ended
        if ended and self._mode is AutoresetMode.SAME_STEP:
            final = np.fromiter(observations, dtype=object, count=self.num_envs)
            observations, first = self.reset()
            info = first | self._masked(final_obs=final, final_info=info)
        return observations, rewards, self._all(False), self._all(ended), info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(self._episodes.render(index) for index in range(self.num_envs))

    def sub_env(self) -> Env:
        """A single env that is like each of the sub-envs."""
        observer, rule = self._observer, "cut" if self._episodes.cut else "raise"
        if observer.flat:
            return BeliefObservation(
                PormabEnv(self.problem, on_overspend=rule), observer.name == "compact"
            )
        return PormabEnv(
            self.problem,
            observation=observer.name,
            parameters=observer.parameters,
            on_overspend=rule,
        )

    def _all(self, flag: bool) -> Array:
        return self._flags[flag].copy()  # several times as fast as `np.full`

    def _masked(self, **entries: Any) -> dict[str, Any]:
        """With Gymnasium's `_key` masks, which say that every sub-env has the entry."""
        return entries | {f"_{key}": self._all(True) for key in entries}
