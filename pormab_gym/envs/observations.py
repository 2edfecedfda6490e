"""Wrappers that change what is observed."""

from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.wrappers import DelayObservation, OrderEnforcing, PassiveEnvChecker, TimeLimit
from numpy.typing import NDArray

from .._util.errors import PormabError, check_flag, ignored
from ..model.simulator import Simulator
from ..model.tables import STATES
from .arm_rewards import ArmRewards
from .env import PormabEnv
from .observer import Observer

Env = gym.Env[Any, Any]
Step = tuple[Any, Any, bool, bool, dict[str, Any]]

_KEEP_OBSERVATIONS = (OrderEnforcing, PassiveEnvChecker, TimeLimit)
_BLUR = (DelayObservation, gym.wrappers.TransformObservation)


def base_env(env: Env, wrapper: object) -> PormabEnv:
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, PormabEnv):
        raise PormabError(
            f"{type(wrapper).__name__} wraps one PORMAB env, not {env!r}. For vector envs use "
            "make_vec(..., observation='beliefs'), or vectorization_mode='sync' with wrappers="
        )
    return base


def layers_of(env: Env) -> list[Env]:
    """The wrappers from the outermost in, and then the env under them."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else [env]


def warn_of_bypass(layers: list[Env], exact: str) -> None:
    """`exact` is read off the env itself, past any of `layers` that would delay or blur it."""
    for layer in layers:
        theirs = not type(layer).__module__.startswith(("gymnasium.", "pormab_gym."))
        if type(layer) in _BLUR or (theirs and isinstance(layer, gym.ObservationWrapper)):
            ignored(f"{type(layer).__name__}, for {exact},", "apply it outside that wrapper")


class _SimulatorObservation(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    """Reads its observation off the env's simulator."""

    _simulator: Simulator

    def __init__(self, env: Env) -> None:
        self._simulator = base_env(env, self)._episodes.simulator
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)

    def step(self, action: Any) -> Step:
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
            return self.observation(observation), reward, terminated, truncated, info
        except KeyboardInterrupt:
            base_env(self, self)._episodes.interrupted = True
            raise


class BeliefObservation(_SimulatorObservation):
    """Observe each arm's exact belief about its state: a flat float32 `Box`, arm after arm.

    Args:
        compact: an arm with a known part, such as an age, gives that as one number from 0 to 1,
            and then its belief over the rest.
    """

    def __init__(self, env: Env, compact: bool = False) -> None:
        if check_flag("compact", compact):
            RecordConstructorArgs.__init__(self, compact=compact)
        super().__init__(env)
        if (shown := base_env(env, self)._observer.name) != "signals":
            raise PormabError(
                f"the env already has observation={shown!r}; leave out one of the two"
            )
        self._observer = Observer(self._simulator, "compact" if compact else "beliefs")
        self.observation_space = self._observer.space
        # The wrappers that might change the signals, which is then seen at a step.
        self._under = [one for one in layers_of(env)[:-1] if type(one) not in _KEEP_OBSERVATIONS]
        delays = (isinstance(one, DelayObservation) and one.delay for one in self._under)
        if env.observation_space != self.unwrapped.observation_space or any(delays):
            self._refuse()

    def observation(self, observation: Any) -> NDArray[np.float32]:
        if self._under and not np.array_equal(observation, self._simulator.observations[0]):
            self._refuse()
        return self._observer.alone()

    def _refuse(self) -> NoReturn:
        names = " or ".join(type(layer).__name__ for layer in self._under)
        raise PormabError(
            f"BeliefObservation would discard what {names} did to the observation; "
            "apply it before that wrapper"
        )


class TimeLeftObservation(_SimulatorObservation):
    """Append the time left: its share of the horizon to a `Box`, the steps to a `MultiDiscrete`."""

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        space = env.observation_space
        if isinstance(space, gym.spaces.MultiDiscrete):
            steps = self._simulator.problem.horizon + 1
            self.observation_space = gym.spaces.MultiDiscrete(np.append(space.nvec, steps))
        elif isinstance(space, gym.spaces.Box) and len(space.shape) == 1:
            low, high = (np.float32(np.append(*x)) for x in ((space.low, 0), (space.high, 1)))
            self.observation_space = gym.spaces.Box(np.asarray(low), np.asarray(high))
        else:
            raise PormabError(f"TimeLeftObservation needs a flat observation, not {space}")

    def observation(self, observation: Any) -> NDArray[Any]:
        horizon = self._simulator.problem.horizon
        left = horizon - self._simulator.steps
        if isinstance(self.observation_space, gym.spaces.Box):
            return np.append(observation, left / horizon).astype(np.float32)
        return np.append(observation, left)


class HiddenState(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Reveal what is hidden, for debugging or a privileged critic.

    `info["states"]` holds each arm's state now, and `info["arm_rewards"]` each arm's share of the
    last reward. With `observe=True` the states are the observation as well. The bound does not
    hold for a policy that reads either.
    """

    def __init__(self, env: Env, observe: bool = False) -> None:
        self._simulator = base_env(env, self)._episodes.simulator
        RecordConstructorArgs.__init__(self, observe=observe)
        gym.Wrapper.__init__(self, env)
        self.observe = check_flag("observe", observe)
        self._states = self._simulator.problem.tables.by_arm(STATES)
        if observe:
            warn_of_bypass(layers_of(env), "the states that HiddenState shows")
            self.observation_space = gym.spaces.MultiDiscrete(self._states)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._reveal(observation, info | {"arm_rewards": np.zeros(len(self._states))})

    def step(self, action: Any) -> Step:
        try:
            steps, arm_rewards = self._simulator.steps, ArmRewards(self._simulator)
            arm_rewards.note()
            observation, reward, terminated, truncated, info = self.env.step(action)
            earned = arm_rewards()[0] * (self._simulator.steps > steps)
            observation, info = self._reveal(observation, {"arm_rewards": earned} | info)
            return observation, reward, terminated, truncated, info
        except KeyboardInterrupt:
            base_env(self, self)._episodes.interrupted = True
            raise

    def _reveal(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        states = self._simulator.states[0]
        return states.copy() if self.observe else observation, info | {"states": states.copy()}
