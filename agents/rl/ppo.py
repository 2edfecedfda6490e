"""The agent `ppo`: proximal policy optimisation, with one network over all arms' beliefs.

After each rollout it takes several epochs of gradient steps on::

    ratio = pi(a | b) / pi_old(a | b)
    loss  = -min(ratio A, clip(ratio, 1 - clip_range, 1 + clip_range) A)
            + 0.5 (V(b) - R)^2 - ent_coef entropy(pi(. | b))

where `b` is all arms' beliefs, and the advantage `A` and return `R` are as in `on_policy`. The
implementation is Stable-Baselines3's, whose source for the method is arXiv 1707.06347.
"""

import stable_baselines3

from .on_policy import OnPolicyLearner


class PPO(OnPolicyLearner):
    """PPO with one network over all arms' beliefs."""

    agent_name = "ppo"
    algorithm = stable_baselines3.PPO
