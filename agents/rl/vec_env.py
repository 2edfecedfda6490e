"""Stable-Baselines3's `VecEnv` interface to the native vector env."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from pormab_gym import OneArmAtATime, PormabError, Problem, ScoreActions
from pormab_gym._util.errors import check_choice, check_integer, warn_ignored
from pormab_gym.envs.actions import ScoreDecoder
from pormab_gym.envs.episodes import HasEpisodes, episodes_of
from pormab_gym.envs.observations import episodes_under
from pormab_gym.envs.turns import Turns
from pormab_gym.envs.vector import PormabVectorEnv

Array = np.ndarray[Any, Any]


class BatchVecEnv(VecEnv):
    """A `VecEnv` whose sub-envs are rows of arrays, and so share all their attributes."""

    render_mode: str | None = None

    def step_async(self, actions: Array) -> None:
        """Keep the actions for `step_wait`, which does the work."""
        self._actions = actions

    def close(self) -> None:
        """Do nothing, since there are no processes or windows to close."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return this object's attribute, once for each of the sub-envs."""
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set this object's attribute, and warn if it was meant for only some sub-envs."""
        if len(list(self._get_indices(indices))) != self.num_envs:
            warn_ignored("indices", "the sub-envs are one object, and all get the value")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Raise `AttributeError`, since the sub-envs have no methods."""
        raise AttributeError(f"the sub-envs are not objects, and have no method {method_name!r}")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return `False` for each of the sub-envs."""
        return [False for _ in self._get_indices(indices)]


class PormabVecEnv(HasEpisodes, BatchVecEnv):
    """Many PORMAB envs that take one compiled step together, for Stable-Baselines3.

    Its trajectories are those of a `DummyVecEnv` over the matching envs and wrappers, except that
    all sub-envs share one instance.

    **Actions.** The `action` argument chooses among these:

    - `"levels"`: the env's own `MultiDiscrete`, with an action for each arm.
    - `"scores"`: a `Box` of scores that a knapsack decodes, as with `ScoreActions`.
    - `"turns"`: a `Discrete` action for one arm at a time, with masks, as with `OneArmAtATime`.

    **Observations.** They are those of the Gymnasium env, and by default the beliefs. With
    `action="turns"`, they have the additions of `OneArmAtATime`.

    **Rewards.** They are those of the Gymnasium env, as float32.

    **Ending.** All sub-envs are truncated at the horizon, and are reset in the same step. Each
    `info` then holds `terminal_observation`, and `episode` with the undiscounted return `r` and
    the length `l`.

    Args:
        env: an env ID, or a `Problem`.
        n_envs: the number of sub-envs.
        observation: any that `gym.make` takes, such as `"signals"` or `"arm-beliefs"`.
        action: the action space, as described above.
        **arguments: the other arguments of `gym.make_vec`, such as `arms` and `arm_rewards`.

    Attributes:
        envs: a list of one Gymnasium env, wrapped as each sub-env is. `model_agent` plays on it.
        executed: `[env, arm]`, the actions that were executed in the problem's last step.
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
        keyword = "problem" if isinstance(env, Problem) else "scenario"
        arguments.setdefault(keyword, env)
        if env not in ("PORMAB-v0", arguments[keyword]):
            raise PormabError(f"env and {keyword} name two problems; give only env")
        self._vector_env = PormabVectorEnv(
            n_envs, observation=observation, autoreset_mode="Disabled", **arguments
        )
        self._episodes = episodes_of(self._vector_env)
        self._decode_scores: ScoreDecoder | None = None
        self._turns: Turns | None = None
        sub_env = self._vector_env.sub_env()
        check_choice("action", action, ("levels", "scores", "turns"))
        if action == "scores":
            self._decode_scores = ScoreDecoder(self.problem)
            sub_env = ScoreActions(sub_env)
        elif action == "turns":
            self._turns = Turns(self._episodes, self._episodes.observer, sub_env.observation_space)
            sub_env = OneArmAtATime(sub_env)
        self.envs = [sub_env]
        super().__init__(n_envs, sub_env.observation_space, sub_env.action_space)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "np_random":  # the vector env holds the generator, and reseeds the episodes
            self._vector_env.np_random = value
        else:
            super().__setattr__(name, value)

    @property
    def np_random(self) -> np.random.Generator:
        """The generator of unseeded episodes. Setting it also reseeds the running ones."""
        return self._vector_env.np_random

    @property
    def action_masks(self) -> Callable[[], Array]:
        """A function that returns the masks `[env, action]`. It exists only with `"turns"`."""
        if self._turns is None:
            raise AttributeError("masks cannot express a shared budget; give action='turns'")
        return self._turns.masks

    def reset(self) -> Array:
        """Start an episode in every sub-env, with any seeds and options that have been set."""
        options: dict[str, Any] = {}
        for sub_env_options in self._options:
            for name, value in sub_env_options.items():
                if options.setdefault(name, value) != value:
                    raise PormabError(
                        "the sub-envs share one instance; give them all the same options"
                    )
        observations = self._start_episodes(self._seeds, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        """Take the actions, and return the observations, rewards, dones and infos."""
        try:
            joint_actions = self._actions
            if self._decode_scores:
                scores = np.asarray(self._actions)
                joint_actions = self._decode_scores(self._episodes.simulator, scores)
            elif self._turns:
                return self._take_turn(self._turns)
            return self._step_problem(joint_actions)
        except KeyboardInterrupt:
            self._episodes.interrupted = True
            raise

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Answer a call of `action_masks`, which is the only method that the sub-envs have."""
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        return super().env_method(method_name, *args, indices=indices, **kwargs)

    def render(self, mode: str | None = None) -> Any:
        """Return the sub-envs' pictures as tiles, or their texts one under another."""
        if self.render_mode == "ansi" and mode in (None, "ansi"):
            return "\n\n".join(self._vector_env.render())
        return super().render(mode)

    def get_images(self) -> Sequence[Array | None]:
        """Return a picture of each sub-env. This needs `render_mode="rgb_array"`."""
        if self.render_mode != "rgb_array":
            warn_ignored("get_images", "pictures need render_mode='rgb_array'")
            return [None] * self.num_envs
        return list(self._vector_env.render())

    def _start_episodes(
        self, seeds: Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> Array:
        observations, _ = self._vector_env.reset(seed=seeds, options=options)
        self._episode_returns = np.zeros(self.num_envs)
        self._episode_length = 0
        # The reset may have changed the instance, which the example of a sub-env must follow.
        episodes_under(self.envs[0], self).simulator.problem = self.problem
        return self._begin_step(observations)

    def _begin_step(self, observations: Array) -> Array:
        """Return what the learner sees at the start of a step of the problem."""
        if self._turns is None:
            return observations
        space = self._vector_env.single_observation_space
        self._turns.begin_round(np.array([gym.spaces.flatten(space, row) for row in observations]))
        return self._turns.observe()

    def _take_turn(self, turns: Turns) -> VecEnvStepReturn:
        n_envs = self.num_envs
        actions = np.ravel(self._actions).tolist()
        if len(actions) != n_envs:
            raise PormabError(f"there are {len(actions)} actions; give {n_envs}, one a sub-env")
        actions = [
            check_integer("the action", action, 0, turns.n_actions - 1) for action in actions
        ]
        joint_actions = turns.choose(np.array(actions))
        if joint_actions is not None:
            return self._step_problem(joint_actions)
        self._episode_length += 1
        infos = [{"TimeLimit.truncated": False} for _ in range(n_envs)]
        return turns.observe(), np.zeros(n_envs, np.float32), np.zeros(n_envs, bool), infos

    def _step_problem(self, joint_actions: Array) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self._vector_env.step(joint_actions)
        observations = self._begin_step(observations)
        self._episode_length += 1
        self._episode_returns += rewards
        self.executed = self._episodes.simulator.actions.copy()
        infos = _split_info(info)
        if truncated[0]:
            returns = self._episode_returns.tolist()
            for sub_info, observation, total in zip(infos, observations, returns, strict=True):
                sub_info["terminal_observation"] = observation
                sub_info["TimeLimit.truncated"] = True
                sub_info["episode"] = {"r": total, "l": self._episode_length}
            observations = self._start_episodes()
        return observations, rewards.astype(np.float32), truncated, infos


def _split_info(info: dict[str, Any]) -> list[dict[str, Any]]:
    """Turn Gymnasium's dictionary of arrays into Stable-Baselines3's list of dictionaries."""
    columns = (info[key].tolist() for key in ("overspent", "requested_cost", "cost"))
    infos = [
        {
            "overspent": overspent,
            "requested_cost": requested_cost,
            "cost": cost,
            "TimeLimit.truncated": False,
        }
        for overspent, requested_cost, cost in zip(*columns, strict=True)
    ]
    if "arm_rewards" in info:
        for sub_info, arm_rewards in zip(infos, info["arm_rewards"], strict=True):
            sub_info["arm_rewards"] = arm_rewards
    return infos
