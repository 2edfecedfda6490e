"""The agent `recurrent-ppo`: PPO with an LSTM, which is given signals and no beliefs.

The loss is that of `ppo`, with the LSTM's state in place of the beliefs::

    h[t] = LSTM(h[t - 1], each arm's last signal and last action)
    a[t] ~ pi(. | h[t])

So the network has to learn the belief filter as well as the policy. The implementation is
sb3-contrib's `RecurrentPPO`.
"""

from typing import Any

import sb3_contrib
from stable_baselines3.common.torch_layers import FlattenExtractor

from .on_policy import OnPolicyLearner


class _IntSizeExtractor(FlattenExtractor):
    """Reports its size as an `int`. For a `MultiDiscrete` it is NumPy's, which the LSTM refuses."""

    @property
    def features_dim(self) -> int:
        return int(super().features_dim)


class RecurrentPPO(OnPolicyLearner):
    """PPO with an LSTM over all arms' signals and actions."""

    agent_name = "recurrent-ppo"
    algorithm = sb3_contrib.RecurrentPPO
    policy = "MlpLstmPolicy"
    given = "signals"

    def _algorithm_arguments(self) -> dict[str, Any]:
        arguments = super()._algorithm_arguments()
        arguments["policy_kwargs"]["lstm_hidden_size"] = self.settings["memory"]
        arguments["policy_kwargs"]["features_extractor_class"] = _IntSizeExtractor
        return arguments
