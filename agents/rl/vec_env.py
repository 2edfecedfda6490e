"""Stable-Baselines3's `VecEnv`, over the native vector env."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from pormab_gym import OneArmAtATime, PormabError, Problem, ScoreActions
from pormab_gym._util.errors import check_choice, check_integer, ignored
from pormab_gym.envs.actions import ScoreDecoder
from pormab_gym.envs.arguments import FRESH
from pormab_gym.envs.episodes import NOTHING_SPENT, OnEpisodes
from pormab_gym.envs.observations import base_env
from pormab_gym.envs.turns import Turns
from pormab_gym.envs.vector import PormabVectorEnv
from pormab_gym.runs.names import one_named
from pormab_gym.scenarios.families import ENV_IDS, OVERRIDES, argument_names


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
        observation: any that `gym.make` takes, such as `"signals"` or `"arm-beliefs"`.
        action: `"levels"`; `"scores"` as for `ScoreActions`; or `"turns"` as for `OneArmAtATime`,
            with its masks.
        **arguments: those of `gym.make_vec`.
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
        single, self._decode, self._turns = native.sub_env(), None, None
        if check_choice("action", action, ("levels", "scores", "turns")) == "scores":
            single, self._decode = ScoreActions(single), ScoreDecoder(self.problem)
        elif action == "turns":
            self._turns = Turns(self._episodes, native._observer, single.observation_space)
            single = OneArmAtATime(single)
        self.envs = [single]  # what each sub-env is like, for `model_agent`
        super().__init__(n_envs, single.observation_space, single.action_space)

    def reset(self) -> np.ndarray[Any, Any]:
        options = {key: value for own in self._options for key, value in own.items()}
        if any(
            own.get(key, value) != value for own in self._options for key, value in options.items()
        ):
            raise PormabError("the sub-envs share one instance; give them all the same options")
        observations = self._start(self._seeds, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _start(self, seeds: Any = None, options: Any = None) -> np.ndarray[Any, Any]:
        observations, _ = self._native.reset(seed=seeds, options=options)
        self._returns, self._length = np.zeros(self.num_envs), 0
        base_env(self.envs[0], self)._episodes.simulator.problem = self.problem
        return self._shown(observations)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "np_random":  # the native env reseeds the episodes, which both share
            self._native.np_random = value
        else:
            super().__setattr__(name, value)

    @property
    def np_random(self) -> np.random.Generator:
        return self._native.np_random

    def _shown(self, observations: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        if self._turns is None:
            return observations
        space = self._native.single_observation_space
        self._turns.begin(np.array([gym.spaces.flatten(space, own) for own in observations]))
        return self._turns.observe()

    def step_wait(self) -> VecEnvStepReturn:
        try:
            return self._step()
        except KeyboardInterrupt:
            self._episodes.interrupted = True
            raise

    def _step(self) -> VecEnvStepReturn:
        actions, simulator, count = self._actions, self._episodes.simulator, self.num_envs
        if self._decode:
            actions = self._decode(simulator, np.asarray(actions))
        elif self._turns:
            given = np.ravel(actions).tolist()
            if len(given) != count:
                raise PormabError(f"there are {len(given)} actions; give {count}, one a sub-env")
            chosen = [check_integer("the action", own, 0, self._turns.width - 1) for own in given]
            if (joint := self._turns.choose(np.array(chosen))) is None:
                self._length += 1
                idle = [{"TimeLimit.truncated": False} for _ in range(count)]
                return (
                    self._turns.observe(),
                    np.zeros(count, np.float32),
                    np.zeros(count, bool),
                    idle,
                )
            actions = joint
        observations, rewards, _, ended, info = self._native.step(actions)
        observations, self._length = self._shown(observations), self._length + 1
        self._returns += rewards
        self.executed = simulator.actions.copy()  # which the next episode's start would erase
        columns = (info[key].tolist() for key in NOTHING_SPENT)
        infos: list[dict[str, Any]] = [
            {"overspent": over, "requested_cost": asked, "cost": cost, "TimeLimit.truncated": False}
            for over, asked, cost in zip(*columns, strict=True)
        ]
        for entry, earned in zip(infos, info.get("arm_rewards", ()), strict=False):
            entry["arm_rewards"] = earned
        if ended[0]:
            for entry, last, total in zip(infos, observations, self._returns.tolist(), strict=True):
                entry["terminal_observation"], entry["TimeLimit.truncated"] = last, True
                entry["episode"] = {"r": total, "l": self._length}
            observations = self._start()
        return observations, rewards.astype(np.float32), ended, infos

    @property
    def action_masks(self) -> Callable[[], np.ndarray[Any, Any]]:
        """A function that gives `[env, action]`, as `MaskablePPO` asks for them."""
        if self._turns is None:
            raise AttributeError("masks cannot express a shared budget; give action='turns'")
        return self._turns.masks

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        return super().env_method(method_name, *args, indices=indices, **kwargs)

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


def fresh_envs(problem: Problem, text: str, n_envs: int, **arguments: Any) -> PormabVecEnv:
    """On fresh instances of the family that `text` names, and never on `problem` itself.

    They have its size, budget, discount and horizon, and if it is named as a scenario, such as
    `PORMAB-v0,noise=0.2`, that name's other arguments.
    """
    (family, given), name = one_named(text), problem.name or ""
    named = one_named(name)[1] if name.partition(",")[0] in ENV_IDS else {}
    carried = {key: value for key, value in named.items() if key in argument_names(family)}
    carried |= {key: getattr(problem, key) for key in OVERRIDES} | {"arms": problem.n_arms}
    env = PormabVecEnv(family, n_envs, **arguments | carried | given | {"instance_seed": FRESH})
    assert env._episodes.instances
    env._episodes.instances.held_out = problem.fingerprint
    return env
