"""PPO with an LSTM, on raw signals."""

from typing import Any

import sb3_contrib
from stable_baselines3.common.torch_layers import FlattenExtractor

from .on_policy import OnPolicyLearner


class _OneHot(FlattenExtractor):
    """The size of a `MultiDiscrete` comes as a NumPy integer, which `torch.nn.LSTM` refuses."""

    @property
    def features_dim(self) -> int:
        return int(super().features_dim)


class RecurrentPPO(OnPolicyLearner):
    """Is given no beliefs: it must learn the filter too."""

    kind = "recurrent-ppo"
    algorithm = sb3_contrib.RecurrentPPO
    policy = "MlpLstmPolicy"
    given = "signals"

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        arguments["policy_kwargs"]["lstm_hidden_size"] = self.settings["memory"]
        arguments["policy_kwargs"]["features_extractor_class"] = _OneHot
        return arguments
