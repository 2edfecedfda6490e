"""PPO with credit given arm by arm.

The shared network gives each arm a value `V` and a score `q(a)` for each action. To explore, Gumbel
noise of scale `T`, the temperature, is added to the scores, and a knapsack then spends the budget.
With many arms, the knapsack acts like a price, and each arm's action is a draw from::

    pi(a) = softmax(q(a) / T - price cost(a))

where the price is the least at which all arms together keep the budget on average. This softmax is
the arm's policy in PPO's ratio. The arm is paid its own reward, less the price of the budget that
it took from the others, plus a bonus for entropy::

    r' = r - T sigma (price cost(a) + log pi(a))

Here `sigma` is the standard deviation of an arm's temporal-difference error. The advantage `A` and
the return `R` come from `r'` by generalised advantage estimation, and the loss for one step of one
arm is::

    ratio = pi(a) / pi_old(a)
    loss  = -T min(ratio A, clip(ratio, 1 - clip_range, 1 + clip_range) A) / sigma
            + T^2 KL(pi, pi_old) + vf_coef (V - R)^2 / sigma

The best scores are then the actions' values in units of `sigma`, which is what a knapsack should be
given. `credit` computes everything up to `A` and `R`. PPO is from arXiv 1707.06347 and the
advantages from arXiv 1506.02438, as in Stable-Baselines3. The price is the Lagrange multiplier of
the budget, as in Meshram and Kaza (arXiv 2509.00415).
"""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from pormab_gym import PormabError
from pormab_gym._util.errors import check_choice, check_integer, check_real, warn_ignored
from pormab_gym.envs.episodes import episodes_of
from pormab_gym.model.problem import tables_at
from pormab_gym.model.tables import ACTIONS, SIGNALS, planning_limit

from ..vec_env import PormabVecEnv
from .credit import Rollout, Samples, Scales, assign_credit
from .policy import SharedPolicy

# With a memory, the error in predicting rewards and signals has this weight in the loss.
_PREDICTION_WEIGHT = 0.5

# The identities have this L2 penalty, so that noise does not set equal arms apart.
_IDENTITY_PENALTY = 0.02

# The logarithm of PPO's ratio is capped at this, so that the ratio cannot overflow.
_MAX_LOG_RATIO = 5

# These arguments go to Stable-Baselines3's base class, and any others are refused.
_BASE_CLASS_ARGUMENTS = (
    "policy_kwargs",
    "seed",
    "device",
    "verbose",
    "tensorboard_log",
    "stats_window_size",
    "vf_coef",
    "max_grad_norm",
)


class SharedPPO(OnPolicyAlgorithm):
    """A Stable-Baselines3 algorithm that trains a `SharedPolicy` with credit given arm by arm.

    Each arm is paid its own reward, less the price of the budget that it took from the others. So
    every step of every arm is a sample, and it learns far faster than `PPO` does from the sum.

    Args:
        policy: `SharedPolicy`, or that name as a string.
        env: a `PormabVecEnv` with a per-arm observation, `action="scores"` and `arm_rewards`.
        learning_rate: Adam's learning rate, or a schedule for it.
        n_steps: the steps of each env in a rollout. A rollout also ends when the episode does.
        batch_size: the size of a minibatch, in steps of single arms.
        n_epochs: the number of passes over each rollout.
        gamma: the discount, which is by default the problem's.
        gae_lambda: the decay of generalised advantage estimation.
        clip_range: how far PPO's probability ratio may move from 1.
        temperature: the scale of the exploration noise, in standard deviations of an arm's
            temporal-difference error.
        **arguments: `policy_kwargs`, `seed`, `device`, `verbose`, `tensorboard_log`,
            `stats_window_size`, `vf_coef` and `max_grad_norm`, as for `PPO`. The last two are 1 by
            default.

    Attributes:
        scales: the running statistics of the rewards, or `None` before the first rollout.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"SharedPolicy": SharedPolicy}
    policy: SharedPolicy

    def __init__(
        self,
        policy: str | type[SharedPolicy],
        env: VecEnv,
        learning_rate: float | Schedule = 0.005,
        n_steps: int = 50,
        batch_size: int = 1024,
        n_epochs: int = 1,
        gamma: float | None = None,
        gae_lambda: float = 0.6,
        clip_range: float = 0.2,
        temperature: float = 0.3,
        **arguments: Any,
    ) -> None:
        self.batch_size = check_integer("batch_size", batch_size, 1)
        self.n_epochs = check_integer("n_epochs", n_epochs, 1)
        self.clip_range = check_real("clip_range", clip_range, 0, 1)
        self.temperature = check_real("temperature", temperature, 1e-6)
        self.scales: Scales | None = None
        self._traces: Tensor | None = None  # the arms' memories, between rollouts of one episode
        # Stable-Baselines3's `load` gives no env or sets this to false, and builds the model later.
        build_now = arguments.pop("_init_setup_model", True)
        if gamma is None:
            gamma = _pormab_env(env).problem.discount if env is not None else 1.0
        for name in arguments:
            check_choice("argument of SharedPPO", name, _BASE_CLASS_ARGUMENTS)
        arguments.setdefault("vf_coef", 1.0)
        arguments.setdefault("max_grad_norm", 1.0)
        super().__init__(
            policy,
            env,
            learning_rate,
            check_integer("n_steps", n_steps, 1),
            check_real("gamma", gamma, 0, 1),
            check_real("gae_lambda", gae_lambda, 0, 1),
            ent_coef=0.0,
            use_sde=False,
            sde_sample_freq=-1,
            _init_setup_model=False,
            **arguments,
        )
        if build_now:
            self.policy_kwargs = _policy_kwargs_for(_pormab_env(env)) | self.policy_kwargs
            if getattr(self._vec_normalize_env, "norm_reward", False):
                warn_ignored("norm_reward", "SharedPPO scales the arms' own rewards itself")
            self._setup_model()

    @torch.no_grad()
    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
    ) -> bool:
        """Play a rollout and turn it into samples. Return false if the callback stops training."""
        pormab_env = _pormab_env(env)
        problem = pormab_env.problem
        simulator = episodes_of(pormab_env).simulator
        network = self.policy.network
        traces = self._traces if simulator.steps > 0 else None
        steps: list[Rollout] = []  # each lacks the axis of the steps
        callback.on_rollout_start()
        for _ in range(n_rollout_steps):
            observations = torch.as_tensor(self._last_obs, device=self.device)
            inputs, traces = network.encode(observations, traces)
            reaches_horizon = simulator.steps + 1 == problem.horizon
            budget = planning_limit(tables_at(problem, simulator.steps))
            output = network(inputs)
            scores = output.scores.cpu()
            if not scores.isfinite().all():
                raise FloatingPointError("training has diverged; lower the learning rate")
            action = self.policy.as_action(scores + self.temperature * _gumbel_like(scores)).numpy()
            self._last_obs, _, dones, infos = env.step(action)  # type: ignore[assignment]
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            self._update_info_buffer(infos, dones)

            episode_ended = dones[0]  # all sub-envs end together
            if episode_ended:
                next_observations = _stack_info(infos, "terminal_observation").to(self.device)
            else:
                next_observations = torch.as_tensor(self._last_obs).to(self.device)
            if network.memory:
                signals = network.memory.binned_signal(next_observations)
            else:
                signals = next_observations[..., :0]
            steps.append(
                Rollout(
                    inputs=inputs,
                    scores=scores,
                    values=output.values.cpu(),
                    actions=torch.from_numpy(pormab_env.executed),
                    rewards=_stack_info(infos, "arm_rewards"),
                    signals=signals.cpu(),
                    budgets=torch.tensor(budget),
                )
            )
            if episode_ended:
                break
        self._traces = traces

        next_inputs, _ = network.encode(next_observations, traces)
        final_values = network(next_inputs).values.cpu()
        if reaches_horizon:
            final_values = torch.zeros_like(final_values)
        samples, self.scales = assign_credit(
            problem,
            Rollout(*map(torch.stack, zip(*steps, strict=True))),
            final_values,
            self.scales,
            temperature=self.temperature,
            gamma=self.gamma,
            gae_lambda=self.gae_lambda,
        )
        self._samples = Samples(*(field.to(self.device) for field in samples))
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        """Take gradient steps on shuffled minibatches of the last rollout's samples."""
        policy = self.policy
        n_samples = len(self._samples.actions)
        self._update_learning_rate(policy.optimizer)
        for _ in range(self.n_epochs):
            order = torch.randperm(n_samples).to(self.device)
            for indices in order.tensor_split(max(n_samples // self.batch_size, 1)):
                batch = Samples(*(field.index_select(0, indices) for field in self._samples))
                loss = self._loss(batch)
                policy.optimizer.zero_grad()
                loss.backward()  # type: ignore[no-untyped-call]
                torch.nn.utils.clip_grad_norm_(policy.parameters(), self.max_grad_norm)
                policy.optimizer.step()
        self._n_updates += self.n_epochs

    def _loss(self, batch: Samples) -> Tensor:
        assert self.scales is not None
        network = self.policy.network
        temperature = self.temperature
        sigma = self.scales.advantage / self.scales.value  # in the units of values and advantages
        output = network(batch.inputs, batch.arms)
        log_probabilities = (output.scores / temperature + batch.logit_offsets).log_softmax(-1)
        log_ratios = log_probabilities - batch.log_probabilities  # [sample, action]
        ratios = log_ratios.gather(-1, batch.actions[:, None])[:, 0].clamp(max=_MAX_LOG_RATIO).exp()
        clipped_ratios = ratios.clamp(1 - self.clip_range, 1 + self.clip_range)
        surrogates = torch.minimum(ratios * batch.advantages, clipped_ratios * batch.advantages)
        divergences = (log_probabilities.exp() * log_ratios).sum(-1)
        value_losses = self.vf_coef * (output.values - batch.returns).square() / sigma
        losses = value_losses - temperature * (surrogates / sigma - temperature * divergences)
        if network.memory:
            errors = network.predict_outcomes(output.hidden, batch.actions) - batch.outcomes
            losses = losses + _PREDICTION_WEIGHT * errors.square().sum(-1)
        loss: Tensor = losses.mean()
        if network.identities is not None:
            loss = loss + _IDENTITY_PENALTY * network.identities.square().sum(-1).mean()
        return loss

    def _setup_model(self) -> None:
        # The base class allocates a buffer of `n_steps` steps. It is not used, so it is kept small.
        n_steps = self.n_steps
        self.n_steps = 1
        super()._setup_model()
        self.n_steps = n_steps

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_samples", "_traces"]


def _pormab_env(env: Any) -> PormabVecEnv:
    """Return the `PormabVecEnv` under any wrappers, after checking that it gives arms' rewards."""
    unwrapped = getattr(env, "unwrapped", None)
    if not isinstance(unwrapped, PormabVecEnv) or not episodes_of(unwrapped).arm_rewards:
        raise PormabError(
            "SharedPPO needs PormabVecEnv(..., observation='arm-beliefs', action='scores', "
            "arm_rewards=True), or the same with another per-arm observation"
        )
    return unwrapped


def _policy_kwargs_for(env: PormabVecEnv) -> dict[str, Any]:
    """Return what `SharedPolicy` needs to know of the env and cannot read from its spaces."""
    tables = env.problem.tables
    policy_kwargs: dict[str, Any] = {}
    n_actions = tables.by_arm(ACTIONS).tolist()
    if len(set(n_actions)) > 1:
        policy_kwargs["actions"] = n_actions
    if episodes_of(env).observer.name == "arm-signals":
        policy_kwargs["signals"] = int(tables.by_arm(SIGNALS).max())
    return policy_kwargs


def _gumbel_like(scores: Tensor) -> Tensor:
    return -torch.rand_like(scores).clamp(min=1e-12).log().neg().log()


def _stack_info(infos: list[dict[str, Any]], key: str) -> Tensor:
    return torch.from_numpy(np.array([info[key] for info in infos], np.float32))
