"""Wrappers that change what is observed, and the helpers that all our wrappers use."""

from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.wrappers import DelayObservation, OrderEnforcing, PassiveEnvChecker, TimeLimit
from numpy.typing import NDArray

from .._util.errors import PormabError, check_flag, warn_ignored
from ..model.tables import STATES
from .arm_rewards import ArmRewards
from .env import PormabEnv
from .episodes import Episodes, episodes_of
from .observer import Observer

Env = gym.Env[Any, Any]
StepResult = tuple[Any, Any, bool, bool, dict[str, Any]]

# `gym.make` applies these wrappers, and none of them changes an observation.
_PASS_THROUGH_WRAPPERS = (OrderEnforcing, PassiveEnvChecker, TimeLimit)

# These wrappers of Gymnasium's can be used to withhold information from the agent.
_LOSSY_WRAPPERS = (DelayObservation, gym.wrappers.TransformObservation)


def base_env(env: Env, wrapper: object) -> PormabEnv:
    """Return the `PormabEnv` under `env`'s wrappers, or raise an error that names `wrapper`."""
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, PormabEnv):
        raise PormabError(
            f"{type(wrapper).__name__} wraps one PORMAB env, not {env!r}. For vector envs use "
            "make_vec(..., observation='beliefs'), or vectorization_mode='sync' with wrappers="
        )
    return base


def episodes_under(env: Env, wrapper: object) -> Episodes:
    """Return the episodes of the `PormabEnv` under the wrappers of `env`."""
    return episodes_of(base_env(env, wrapper))


def layers_of(env: Env) -> list[Env]:
    """Return the wrappers from the outermost to the innermost, and then the env under them."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else [env]


def observer_of(layer: Env) -> Observer | None:
    """Return the observer with which this layer makes its observations, if it has one."""
    if isinstance(layer, BeliefObservation):
        return layer._observer
    return episodes_of(layer).observer if isinstance(layer, PormabEnv) else None


def warn_of_bypass(layers: list[Env], information: str) -> None:
    """Warn of each layer that may be meant to hide `information`, which is read from under it."""
    for layer in layers:
        is_custom = not type(layer).__module__.startswith(("gymnasium.", "pormab_gym."))
        if type(layer) in _LOSSY_WRAPPERS or (
            is_custom and isinstance(layer, gym.ObservationWrapper)
        ):
            warn_ignored(
                f"{type(layer).__name__}, for {information},", "apply it outside that wrapper"
            )


class _SimulatorObservation(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    """An observation wrapper that reads from the env's simulator."""

    def __init__(self, env: Env) -> None:
        self._simulator = episodes_under(env, self).simulator
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)

    def step(self, action: Any) -> StepResult:
        """Step the wrapped env, and replace its observation."""
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
            return self.observation(observation), reward, terminated, truncated, info
        except KeyboardInterrupt:
            episodes_under(self, self).interrupted = True
            raise


class BeliefObservation(_SimulatorObservation):
    """Observe each arm's exact belief, the posterior distribution of its hidden state.

    Apply this wrapper before any other that changes the observation. The beliefs come from the
    env's true signals, so it raises `PormabError` rather than discard what another wrapper did.

    **Observations.** The space is a flat float32 `Box` from 0 to 1. It holds one arm's belief after
    another, without padding.

    **Actions, rewards and ending** are those of the wrapped env.

    Args:
        env: a PORMAB env that observes signals, which is the default.
        compact: shorten the belief of each arm whose state has a known part, such as an age. The
            arm gives that part as one number from 0 to 1, and then its belief over the rest.
    """

    def __init__(self, env: Env, compact: bool = False) -> None:
        if check_flag("compact", compact):
            RecordConstructorArgs.__init__(self, compact=compact)
        super().__init__(env)
        env_observation = episodes_under(env, self).observer.name
        if env_observation != "signals":
            raise PormabError(
                f"the env already has observation={env_observation!r}; leave out one of the two"
            )
        self._observer = Observer(self._simulator, "compact" if compact else "beliefs")
        self.observation_space = self._observer.space
        # These wrappers might change the signals, so with any of them each observation is checked.
        self._inner_wrappers = [
            wrapper
            for wrapper in layers_of(env)[:-1]
            if type(wrapper) not in _PASS_THROUGH_WRAPPERS
        ]
        is_delayed = any(
            isinstance(wrapper, DelayObservation) and wrapper.delay
            for wrapper in self._inner_wrappers
        )
        if is_delayed or env.observation_space != self.unwrapped.observation_space:
            self._refuse_changed_signals()

    def observation(self, observation: Any) -> NDArray[np.float32]:
        """Return the current beliefs, in place of the wrapped env's signals."""
        if self._inner_wrappers and not np.array_equal(
            observation, self._simulator.observations[0]
        ):
            self._refuse_changed_signals()
        return self._observer.single()

    def _refuse_changed_signals(self) -> NoReturn:
        names = " or ".join(type(wrapper).__name__ for wrapper in self._inner_wrappers)
        raise PormabError(
            f"BeliefObservation would discard what {names} did to the observation; "
            "apply it before that wrapper"
        )


class TimeLeftObservation(_SimulatorObservation):
    """Append the time that is left, on which the best action over a finite horizon depends.

    **Observations.** A flat `Box` gains an entry with the share of the horizon that is left, which
    falls from 1 to 0. A `MultiDiscrete` gains an entry with the number of steps that are left.

    **Actions, rewards and ending** are those of the wrapped env.

    Args:
        env: a PORMAB env whose observation space is one of those two.
    """

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        space = env.observation_space
        if isinstance(space, gym.spaces.MultiDiscrete):
            horizon = self._simulator.problem.horizon
            self.observation_space = gym.spaces.MultiDiscrete(np.append(space.nvec, horizon + 1))
        elif isinstance(space, gym.spaces.Box) and len(space.shape) == 1:
            low = np.append(space.low, 0).astype(np.float32)
            high = np.append(space.high, 1).astype(np.float32)
            self.observation_space = gym.spaces.Box(low, high)
        else:
            raise PormabError(f"TimeLeftObservation needs a flat observation, not {space}")

    def observation(self, observation: Any) -> NDArray[Any]:
        """Return the wrapped env's observation, with the time left at its end."""
        horizon = self._simulator.problem.horizon
        steps_left = horizon - self._simulator.steps
        if isinstance(self.observation_space, gym.spaces.Box):
            return np.append(observation, steps_left / horizon).astype(np.float32)
        return np.append(observation, steps_left)


class HiddenState(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Reveal the hidden states, for debugging or for a privileged critic.

    The upper bound does not hold for a policy that reads them, so such a policy has no score.

    **Info.** `info["states"]` holds each arm's current state. `info["arm_rewards"]` holds each
    arm's part of the last reward, unless the env supplies that entry itself.

    **Observations.** With `observe=True`, the space is a `MultiDiscrete` with each arm's state.
    Otherwise they are those of the wrapped env.

    **Actions, rewards and ending** are those of the wrapped env.

    Args:
        env: a PORMAB env.
        observe: whether the states replace the observation.
    """

    def __init__(self, env: Env, observe: bool = False) -> None:
        self._simulator = episodes_under(env, self).simulator
        RecordConstructorArgs.__init__(self, observe=observe)
        gym.Wrapper.__init__(self, env)
        self.observe = check_flag("observe", observe)
        if observe:
            warn_of_bypass(layers_of(env), "the states that HiddenState shows")
            n_states = self._simulator.problem.tables.by_arm(STATES)
            self.observation_space = gym.spaces.MultiDiscrete(n_states)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the wrapped env, and reveal the first states."""
        observation, info = self.env.reset(seed=seed, options=options)
        no_rewards = np.zeros(self._simulator.problem.n_arms)
        return self._reveal_states(observation, info | {"arm_rewards": no_rewards})

    def step(self, action: Any) -> StepResult:
        """Step the wrapped env, and reveal the arms' rewards and their new states."""
        try:
            steps_before = self._simulator.steps
            arm_rewards = ArmRewards(self._simulator)
            arm_rewards.before_step()
            observation, reward, terminated, truncated, info = self.env.step(action)
            # Over `OneArmAtATime`, most steps do not move the arms.
            if self._simulator.steps > steps_before:
                rewards = arm_rewards.after_step()[0]
            else:
                rewards = np.zeros(self._simulator.problem.n_arms)
            observation, info = self._reveal_states(observation, {"arm_rewards": rewards} | info)
            return observation, reward, terminated, truncated, info
        except KeyboardInterrupt:
            episodes_under(self, self).interrupted = True
            raise

    def _reveal_states(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        states = self._simulator.states[0]
        if self.observe:
            observation = states.copy()
        return observation, info | {"states": states.copy()}
