"""PPO with an LSTM, on raw signals."""

from typing import Any

import sb3_contrib

from .on_policy import OnPolicyLearner


class RecurrentPPO(OnPolicyLearner):
    """Is given no beliefs: it must learn the filter too."""

    kind = "recurrent-ppo"
    algorithm = sb3_contrib.RecurrentPPO
    policy = "MlpLstmPolicy"
    given = "signals"

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        arguments["policy_kwargs"]["lstm_hidden_size"] = self.settings["memory"]
        return arguments
