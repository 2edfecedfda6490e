"""Stable-Baselines3's `VecEnv`, over the native vector env."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from pormab_gym import PormabError, Problem, ScoreActions
from pormab_gym.envs.actions import ScoreDecoder
from pormab_gym.envs.episodes import OnEpisodes
from pormab_gym.envs.vector import PormabVectorEnv
from pormab_gym.errors import check_choice, ignored


class BatchVecEnv(VecEnv):
    """A `VecEnv` that is one object: every sub-env answers with its attributes."""

    render_mode: str | None = None

    def step_async(self, actions: np.ndarray[Any, Any]) -> None:
        self._actions = actions

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(list(self._get_indices(indices))) != self.num_envs:
            ignored("indices", "the sub-envs are one object, and all get the value")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise AttributeError(f"the sub-envs are not objects, and have no method {method_name!r}")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class PormabVecEnv(OnEpisodes, BatchVecEnv):
    """Many PORMAB envs in one compiled step, for Stable-Baselines3.

    Args:
        env: an env ID, or a `Problem`.
        observation: `"beliefs"` or `"compact"` as from `BeliefObservation`, or `"signals"`.
        action: `"levels"`, or `"scores"` as for `ScoreActions`.
        **arguments: those of `gym.make`.
    """

    def __init__(
        self,
        env: str | Problem = "PORMAB-v0",
        n_envs: int = 64,
        *,
        observation: str = "beliefs",
        action: str = "levels",
        **arguments: Any,
    ) -> None:
        key = "problem" if isinstance(env, Problem) else "scenario"
        if arguments.setdefault(key, env) != env != "PORMAB-v0":
            raise PormabError(f"env and {key} name two problems; give only env")
        self._native = native = PormabVectorEnv(
            n_envs, observation=observation, autoreset_mode="Disabled", **arguments
        )
        self._episodes = native._episodes
        single, self._decode = native.sub_env(), None
        if check_choice("action", action, ("levels", "scores")) == "scores":
            single, self._decode = ScoreActions(single), ScoreDecoder(self.problem)
        self.envs = [single]  # what each sub-env is like, for `model_agent`
        super().__init__(n_envs, single.observation_space, single.action_space)

    def reset(self) -> np.ndarray[Any, Any]:
        options = {key: value for own in self._options for key, value in own.items()}
        observations, _ = self._native.reset(seed=self._seeds, options=options)
        self._reset_seeds()
        self._reset_options()
        self._returns = np.zeros(self.num_envs)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        actions, simulator = self._actions, self._episodes.simulator
        if self._decode:
            actions = self._decode(simulator, np.asarray(actions))
        observations, rewards, _, ended, info = self._native.step(actions)
        self._returns += rewards
        columns = (info[key].tolist() for key in ("overspent", "requested_cost", "cost"))
        infos: list[dict[str, Any]] = [
            {"overspent": over, "requested_cost": asked, "cost": cost, "TimeLimit.truncated": False}
            for over, asked, cost in zip(*columns, strict=True)
        ]
        if ended[0]:
            for entry, last, total in zip(infos, observations, self._returns.tolist(), strict=True):
                entry["terminal_observation"], entry["TimeLimit.truncated"] = last, True
                entry["episode"] = {"r": total, "l": self.problem.horizon}
            observations, _ = self._native.reset()
            self._returns[:] = 0
        return observations, rewards.astype(np.float32), ended, infos

    def render(self, mode: str | None = None) -> Any:
        """With `render_mode="ansi"`, the sub-envs' texts one under another."""
        if self.render_mode == "ansi" and mode in (None, "ansi"):
            return "\n\n".join(self._native.render())
        return super().render(mode)

    def get_images(self) -> Sequence[np.ndarray[Any, Any] | None]:
        if self.render_mode != "rgb_array":
            ignored("get_images", "pictures need render_mode='rgb_array'")
            return [None] * self.num_envs
        return list(self._native.render())
