"""PPO with credit given arm by arm.

Exploration adds Gumbel noise to the scores before the knapsack. With many arms, each then acts as
by a softmax of its scores less a price times its costs, at the price that spends the budget. That
softmax is the arm's policy in PPO's ratio. The arm is paid its own reward less that price times its
cost, which is what its action takes from the others, and a bonus for entropy. The best scores are
then the actions' values, which is what a knapsack should be given. Their unit is the standard
deviation of an arm's advantage.

The network and its loss run on the model's device. The noise, prices and advantages take many small
operations, and are computed on the CPU.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from pormab_gym import PormabError, Problem
from pormab_gym._util.errors import check_choice, check_integer, check_real, ignored
from pormab_gym.model.problem import tables_at
from pormab_gym.model.tables import ACTIONS, SIGNALS, planning_limit
from pormab_gym.solvers.allocation.allocator import cost_rows

from ..vec_env import PormabVecEnv
from .policy import SharedPolicy

_BISECTIONS = 14
_FORBIDDEN = -1e4  # a logit
_MANY = 16  # arms in a step
_FORESIGHT = 0.5  # the weight in the loss of foreseeing rewards and signals
_SHRINKAGE = 0.02  # of identities, so that luck does not set equal arms apart
_PASSED_ON = ["policy_kwargs", "seed", "device", "verbose", "tensorboard_log", "stats_window_size"]
_PASSED_ON += ["vf_coef", "max_grad_norm"]


class Batch(NamedTuple):
    """Each has a row for a step of one arm."""

    inputs: Tensor
    arms: Tensor
    offsets: Tensor  # added to the logits: the charges, and what is forbidden
    actions: Tensor
    logs: Tensor  # of each action's chance
    advantages: Tensor
    returns: Tensor
    outcomes: Tensor  # with a memory: the reward, and the signal


class Rollout(NamedTuple):
    """Each `[step, env, arm, ...]`, but for `budgets[step]`. All but `inputs` are on the CPU."""

    inputs: Tensor
    scores: Tensor
    values: Tensor
    actions: Tensor
    rewards: Tensor
    signals: Tensor
    budgets: Tensor


class SharedPPO(OnPolicyAlgorithm):
    """Trains a `SharedPolicy` on `PormabVecEnv(..., action="scores", arm_rewards=True)`.

    Args:
        n_steps: of each env in a rollout, which also ends with the episode.
        batch_size: in steps of single arms.
        temperature: of the exploration, in standard deviations of an arm's advantage.

    The others are those of `PPO`, less `ent_coef`, `target_kl` and those for its buffer and noise.
    `gamma` defaults to the problem's discount.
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
        # The mean of an arm's reward, the size of a value, and that of an advantage.
        self.units: list[float] = []
        self._traces: Tensor | None = None
        if gamma is None:
            gamma = _native(env).problem.discount if env is not None else 1.0
        build = arguments.pop("_init_setup_model", True)
        for name in arguments:
            check_choice("argument of SharedPPO", name, _PASSED_ON)
        fixed: dict[str, Any] = {"vf_coef": 1.0, "max_grad_norm": 1.0} | arguments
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
            **fixed,
        )
        if build:
            native, known = _native(env), dict[str, Any]()
            tables = native.problem.tables
            if getattr(self._vec_normalize_env, "norm_reward", False):
                ignored("norm_reward", "SharedPPO scales the arms' own rewards itself")
            if len(set(sizes := tables.by_arm(ACTIONS).tolist())) > 1:
                known["actions"] = sizes
            if native._native._observer.name == "arm-signals":
                known["signals"] = int(tables.by_arm(SIGNALS).max())
            self.policy_kwargs = known | self.policy_kwargs
            self._setup_model()

    def _setup_model(self) -> None:
        steps, self.n_steps = self.n_steps, 1  # Stable-Baselines3's buffer is not used
        super()._setup_model()
        self.n_steps = steps

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_batch", "_traces"]

    @torch.no_grad()
    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
    ) -> bool:
        native, network, columns = _native(env), self.policy.network, []
        problem, simulator = native.problem, native._episodes.simulator
        traces = self._traces if simulator.steps else None
        callback.on_rollout_start()
        for _ in range(n_rollout_steps):
            observations = torch.as_tensor(self._last_obs, device=self.device)
            inputs, traces = network.inputs(observations, traces)
            last = simulator.steps + 1 == problem.horizon
            budget = torch.tensor(planning_limit(tables_at(problem, simulator.steps)))
            outputs = network(inputs)
            scores, values = outputs.scores.cpu(), outputs.values.cpu()
            if not scores.isfinite().all():
                raise FloatingPointError("training has diverged; lower the learning rate")
            noise = -torch.rand_like(scores).clamp(min=1e-12).log().neg().log()
            action = self.policy.as_action(scores + self.temperature * noise).numpy()
            self._last_obs, _, dones, infos = env.step(action)  # type: ignore[assignment]
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            self._update_info_buffer(infos, dones)
            after = (
                _column(infos, "terminal_observation")
                if dones[0]
                else torch.as_tensor(self._last_obs)
            ).to(self.device)
            signals = (network.memory.signal(after) if network.memory else after[..., :0]).cpu()
            done, earned = torch.from_numpy(native.executed), _column(infos, "arm_rewards")
            columns.append((inputs, scores, values, done, earned, signals, budget))
            if dones[0]:
                break
        self._traces = traces
        later = network(network.inputs(after, traces)[0]).values.cpu() * (not last)
        rollout = Rollout(*map(torch.stack, zip(*columns, strict=True)))
        self._batch = self._credit(problem, rollout, later)
        callback.on_rollout_end()
        return True

    def _credit(self, problem: Problem, rollout: Rollout, later: Tensor) -> Batch:
        """Each arm's advantages. `later` has the values after the rollout's last step."""
        inputs, scores, values, actions, earned, signals, budgets = rollout
        heat, costs = self.temperature, torch.tensor(cost_rows(problem))
        dearest = float(costs.max()) or 1
        costs, budgets = (costs / dearest).float(), (budgets / dearest).float()
        missing = np.arange(costs.shape[1]) >= problem.tables.by_arm(ACTIONS)[:, None]
        barred = _FORBIDDEN * (torch.from_numpy(missing) | (costs > budgets[:, None, None, None]))
        prices = clearing_prices(scores / heat + barred, costs, budgets[:, None])[..., None, None]
        offsets = barred - prices * costs
        logs = (scores / heat + offsets).log_softmax(-1)
        charges = (prices * costs + logs).gather(-1, actions[..., None])[..., 0]
        fresh, spread = not self.units, float(earned.std(correction=0)) or 1.0
        if fresh:
            steps = 1 / max(1 - self.gamma, 1 / problem.horizon)
            self.units = [float(earned.mean()), spread * steps**0.5, spread]
        mean, value_size, size = self.units
        advantages = (earned - mean - heat * size * charges) / value_size - values
        advantages += self.gamma * torch.cat([values[1:], later[None]])
        # What all arms share in a step is mostly the price's doing, which would feed back into it.
        found = float(_centred(advantages).std(correction=0)) * value_size or size
        self.units[2] = found if fresh else 0.7 * size + 0.3 * found
        for step in range(len(advantages) - 2, -1, -1):
            advantages[step] += self.gamma * self.gae_lambda * advantages[step + 1]
        outcomes = torch.cat([((earned - mean) / spread)[..., None], signals], -1)
        arms, returns = torch.arange(problem.n_arms).expand_as(actions), advantages + values
        parts = inputs, arms, offsets, actions, logs, _centred(advantages), returns, outcomes
        return Batch(*(part.flatten(0, 2).to(self.device) for part in parts))

    def train(self) -> None:
        policy, count = self.policy, len(self._batch.actions)
        self._update_learning_rate(policy.optimizer)
        for _ in range(self.n_epochs):
            order = torch.randperm(count).to(self.device)
            for rows in order.tensor_split(max(count // self.batch_size, 1)):
                loss = self._loss(Batch(*(part.index_select(0, rows) for part in self._batch)))
                policy.optimizer.zero_grad()
                loss.backward()  # type: ignore[no-untyped-call]
                torch.nn.utils.clip_grad_norm_(policy.parameters(), self.max_grad_norm)
                policy.optimizer.step()
        self._n_updates += self.n_epochs

    def _loss(self, batch: Batch) -> Tensor:
        network, heat, size = self.policy.network, self.temperature, self.units[2] / self.units[1]
        scores, values, hidden = network(batch.inputs, batch.arms)
        logs = (scores / heat + batch.offsets).log_softmax(-1)
        changes = logs - batch.logs
        ratios = changes.gather(-1, batch.actions[:, None])[:, 0].clamp(max=5).exp()
        clipped = ratios.clamp(1 - self.clip_range, 1 + self.clip_range)
        gains = torch.minimum(ratios * batch.advantages, clipped * batch.advantages)
        divergences = (logs.exp() * changes).sum(-1)
        errors = (values - batch.returns).square()
        losses: Tensor = self.vf_coef * errors / size - heat * (gains / size - heat * divergences)
        if network.memory:
            misses = network.foresee(hidden, batch.actions) - batch.outcomes
            losses = losses + _FORESIGHT * misses.square().sum(-1)
        if network.identities is not None:
            return losses.mean() + _SHRINKAGE * network.identities.square().sum(-1).mean()
        return losses.mean()


def _column(infos: list[dict[str, Any]], key: str) -> Tensor:
    return torch.from_numpy(np.array([info[key] for info in infos], np.float32))


def _centred(advantages: Tensor) -> Tensor:
    """Less each step's mean, if that is over enough arms to say little of any one's action."""
    return advantages - advantages.mean((1, 2), keepdim=True) * (advantages[0].numel() >= _MANY)


def clearing_prices(logits: Tensor, costs: Tensor, budgets: Tensor) -> Tensor:
    """`[...]`: the least price at which softmaxes of `logits[..., arm, action]` keep the budget."""
    by_action = logits.movedim(-1, 0).contiguous()  # sums over a short last axis are slow
    by_action, own = (
        by_action - by_action[0],
        costs.T.reshape(-1, *[1] * (logits.ndim - 2), len(costs)),
    )
    high = ((by_action + 8) / own.where(own > 0, torch.inf)).amax((0, -1)).clamp(min=0).log1p()
    low = torch.zeros_like(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        spends = ((by_action - middle.expm1()[..., None] * own).softmax(0) * own).sum((0, -1))
        low, high = middle.where(spends > budgets, low), high.where(spends > budgets, middle)
    return low.expm1()


def _native(env: Any) -> PormabVecEnv:
    native = getattr(env, "unwrapped", None)
    if not isinstance(native, PormabVecEnv) or not native._native._arm_rewards:
        raise PormabError(
            "SharedPPO needs PormabVecEnv(..., observation='arm-beliefs', action='scores', "
            "arm_rewards=True), or the same with another per-arm observation"
        )
    return native
