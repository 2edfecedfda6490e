"""The native vector env, which advances all its sub-envs in one compiled step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from .._util.arrays import Ints
from .._util.errors import PormabError, check_choice, check_integer
from .arguments import ProblemSource, requested_instance, resolve_problem, warn_if_horizon_grew
from .env import PormabEnv
from .episodes import RENDER_MODES, RESET_INFO, Episodes, HasEpisodes
from .observations import BeliefObservation, Env
from .spaces import action_space

Array = NDArray[Any]

# Gymnasium uses this value of `max_episode_steps` to say that there is no time limit.
_NO_TIME_LIMIT = -1


class PormabVectorEnv(HasEpisodes, VectorEnv[Array, Ints, Array]):
    """Many copies of `PormabEnv` that take one compiled step together.

    Make it with `gym.make_vec("PORMAB-v0", num_envs)`. Its trajectories are those that
    `SyncVectorEnv` gives with the same seeds, except that all sub-envs share one instance.

    **Actions.** The action is an array of whole numbers `[env, arm]`. If the action of one sub-env
    is refused, no sub-env moves.

    **Observations.** They are those of `PormabEnv`, stacked along a first axis.

    **Rewards.** They are those of `PormabEnv`, as an array `[env]`. So is each entry of `info`.

    **Ending.** All sub-envs are `truncated` in the same step, and none is ever `terminated`. They
    are reset together, so a `reset_mask` that leaves some out is refused.

    Args:
        num_envs: the number of sub-envs.
        problem: a `Problem` or the path of a problem file, to use in place of the scenario.
        max_episode_steps: truncates the episodes before the horizon, as `TimeLimit` would.
        autoreset_mode: a `gymnasium.vector.AutoresetMode`, or its value. By default the step after
            the last one resets the sub-envs and ignores its actions.
        **arguments: the scenario's arguments. They and the remaining ones are as for `PormabEnv`.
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
        spec_horizon: int | None = None,
        **arguments: Any,
    ) -> None:
        self.num_envs = check_integer("num_envs", num_envs, 1)
        problem, instances = resolve_problem(problem, scenario, arguments)
        self._episodes = Episodes(
            problem,
            instances,
            count=self.num_envs,
            observation=observation,
            parameters=parameters,
            arm_rewards=arm_rewards,
            on_overspend=on_overspend,
            render_mode=render_mode,
        )
        if max_episode_steps not in (None, _NO_TIME_LIMIT):
            limit = check_integer("max_episode_steps", max_episode_steps, 1)
            self._episodes.horizon = min(limit, problem.horizon)
            if limit == spec_horizon:  # any other limit was chosen by the user
                warn_if_horizon_grew(problem.horizon, spec_horizon)

        mode_name = getattr(autoreset_mode, "value", autoreset_mode)
        check_choice("autoreset_mode", mode_name, [mode.value for mode in AutoresetMode])
        self._autoreset = AutoresetMode(mode_name)
        self.metadata = self.metadata | {"autoreset_mode": self._autoreset}

        self.single_observation_space = self._episodes.observer.space
        self.single_action_space = action_space(problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        # Copying one of these arrays is several times as fast as `np.full`.
        self._flag_arrays = {flag: np.full(self.num_envs, flag) for flag in (False, True)}

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode in every sub-env.

        Args:
            seed: sub-env `i` gets the seed `seed + i`, or `seed[i]` if this is a sequence.
            options: `{"instance_seed": n}` changes all sub-envs to that instance of the scenario.

        Returns:
            The first observations, and an `info` that has the keys of a step's, with zeros.
        """
        instance_seed = requested_instance(options, other_options=["reset_mask"])
        if not np.all((options or {}).get("reset_mask", True)):
            raise PormabError(
                "the sub-envs are reset together; for a partial reset_mask use "
                "gym.make_vec(..., vectorization_mode='sync')"
            )
        if seed is not None and not hasattr(seed, "__len__"):
            first_seed = check_integer("seed", seed, 0)
            super().reset(seed=first_seed)
            seed = range(first_seed, first_seed + self.num_envs)
        assert not isinstance(seed, int)
        if seed is not None and len(seed) != self.num_envs:
            raise PormabError(f"seed has {len(seed)} entries; give {self.num_envs}, one a sub-env")
        episodes = self._episodes
        episodes.reset(seed, self.np_random, instance_seed)
        info: dict[str, Any] = {
            key: np.full(self.num_envs, value) for key, value in RESET_INFO.items()
        }
        if episodes.arm_rewards:
            info["arm_rewards"] = np.zeros(episodes.simulator.states.shape)
        return episodes.observer.batch(), self._masked(**info)

    def step(self, actions: Ints) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Take `actions[env, arm]`.

        Returns:
            The observations, the rewards, `terminated`, `truncated` and `info`.
        """
        try:
            return self._step(actions)
        except BaseException as error:
            self._episodes.note_failed_step(error)
            raise

    def render(self) -> Any:
        """Return a tuple with the text or the picture of each sub-env."""
        if self.render_mode is None:
            return None
        return tuple(self._episodes.render(episode) for episode in range(self.num_envs))

    def sub_env(self) -> Env:
        """Return a new single env with the problem, spaces and overspending rule of a sub-env."""
        observer = self._episodes.observer
        on_overspend = "cut" if self._episodes.cut else "raise"
        if observer.flat_beliefs:
            env = PormabEnv(self.problem, on_overspend=on_overspend)
            return BeliefObservation(env, compact=observer.name == "compact")
        return PormabEnv(
            self.problem,
            observation=observer.name,
            parameters=observer.parameters,
            on_overspend=on_overspend,
        )

    def _step(self, actions: Ints) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes = self._episodes
        reset_is_due = episodes.ended and self._autoreset is AutoresetMode.NEXT_STEP
        if reset_is_due and not episodes.interrupted:
            observations, info = self.reset()
            no_rewards = np.zeros(self.num_envs)
            return observations, no_rewards, self._flags(False), self._flags(False), info

        if episodes.arm_rewards:
            episodes.arm_rewards.before_step()
        buffer = episodes.observer.output_buffer()
        episodes.step(actions, buffer)
        observations = episodes.observer.batch() if buffer is None else buffer
        rewards, requested_costs, costs = episodes.simulator.totals.T.copy()
        info = self._masked(
            overspent=requested_costs > costs, requested_cost=requested_costs, cost=costs
        )
        if episodes.arm_rewards:
            info |= self._masked(arm_rewards=episodes.arm_rewards.after_step())

        truncated = episodes.ended
        if truncated and self._autoreset is AutoresetMode.SAME_STEP:
            final_observations = np.fromiter(observations, dtype=object, count=self.num_envs)
            observations, reset_info = self.reset()
            info = reset_info | self._masked(final_obs=final_observations, final_info=info)
        return observations, rewards, self._flags(False), self._flags(truncated), info

    def _flags(self, flag: bool) -> Array:
        """Return a new array `[env]` that has this flag for every sub-env."""
        return self._flag_arrays[flag].copy()

    def _masked(self, **entries: Any) -> dict[str, Any]:
        """Add Gymnasium's `_key` masks to `info`. They say that every sub-env has each entry."""
        return entries | {f"_{key}": self._flags(True) for key in entries}
