"""PPO on beliefs."""

import stable_baselines3

from .on_policy import OnPolicyLearner


class PPO(OnPolicyLearner):
    """One network over all arms' beliefs."""

    kind = "ppo"
    algorithm = stable_baselines3.PPO
