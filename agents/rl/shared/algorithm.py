"""PPO with credit given arm by arm.

Exploration adds Gumbel noise to the scores before the knapsack. With many arms, each then acts as
by a softmax of its scores less a price times its costs, at the price that spends the budget. That
softmax is the arm's policy in PPO's ratio. The arm is paid its own reward less that price times its
cost, which is what its action takes from the others, and a bonus for entropy. The best scores are
then the actions' values, which is what a knapsack should be given. Their unit is the standard
deviation of an arm's advantage.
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

from pormab_gym import PormabError
from pormab_gym.errors import check_integer, check_real
from pormab_gym.model.problem import tables_at
from pormab_gym.model.tables import ACTIONS, planning_limit
from pormab_gym.solvers.allocation.knapsack import cost_rows

from ..vec_env import PormabVecEnv
from .network import Memory
from .policy import SharedPolicy

_BISECTIONS = 14
_FORBIDDEN = -1e4  # a logit
_MANY = 16
_CHUNK = 25  # steps through which a memory is trained


class Batch(NamedTuple):
    """Each `[step, arm of any env, ...]`."""

    inputs: Tensor
    offsets: Tensor  # added to the logits: the charges, and what is forbidden
    actions: Tensor
    logs: Tensor  # of each action's chance
    advantages: Tensor
    returns: Tensor


class SharedPPO(OnPolicyAlgorithm):
    """Trains a `SharedPolicy` on `PormabVecEnv(..., action="scores", arm_rewards=True)`.

    Args:
        n_steps: of each env in a rollout, which also ends with the episode.
        batch_size: in steps of single arms.
        temperature: of the exploration, in standard deviations of an arm's advantage.

    The others are those of `PPO`. `gamma` defaults to the problem's discount.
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
        self.units: list[
            float
        ] = []  # the mean of an arm's reward; the size of a value, of an advantage
        self._memory: Memory | None = None
        if gamma is None:
            gamma = _native(env).problem.discount if env is not None else 1.0
        build = arguments.pop("_init_setup_model", True)
        fixed: dict[str, Any] = {
            "ent_coef": 0.0,
            "vf_coef": 1.0,
            "max_grad_norm": 1.0,
            "use_sde": False,
        }
        super().__init__(
            policy,
            env,
            learning_rate,
            n_steps,
            gamma,
            gae_lambda,
            sde_sample_freq=-1,
            _init_setup_model=False,
            **fixed,
            **arguments,
        )
        if build:
            sizes = _native(env).problem.tables.by_arm(ACTIONS).tolist()
            self.policy_kwargs = self.policy_kwargs | (
                {"actions": sizes} if len(set(sizes)) > 1 else {}
            )
            self._setup_model()

    def _setup_model(self) -> None:
        steps, self.n_steps = self.n_steps, 1  # Stable-Baselines3's buffer is not used
        super()._setup_model()
        self.n_steps = steps

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_batch", "_memory", "_memories"]

    @torch.no_grad()
    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
    ) -> bool:
        native, network = _native(env), self.policy.network
        problem, simulator = native.problem, native._episodes.simulator
        costs = torch.tensor(cost_rows(problem), dtype=torch.float32)
        missing = torch.from_numpy(
            np.arange(costs.shape[1]) >= problem.tables.by_arm(ACTIONS)[:, None]
        )
        costs, columns, self._memories = costs / (unit := float(costs.max()) or 1), [], []
        heat = self.temperature
        memory = self._memory if simulator.steps else None
        callback.on_rollout_start()
        for step in range(n_rollout_steps):
            seen = network.inputs(torch.as_tensor(self._last_obs))
            last = simulator.steps + 1 == problem.horizon
            budget = planning_limit(tables_at(problem, simulator.steps)) / unit
            self._memories += [memory] * (step % _CHUNK == 0)
            scores, values, memory = network.step(seen, memory)
            if not scores.isfinite().all():
                raise FloatingPointError("training has diverged; lower the learning rate")
            noise = -torch.rand_like(scores).clamp(min=1e-12).log().neg().log()
            action = self.policy.as_action(scores + heat * noise).numpy()
            self._last_obs, _, dones, infos = env.step(action)  # type: ignore[assignment]
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            self._update_info_buffer(infos, dones)
            after = (
                np.array([info["terminal_observation"] for info in infos])
                if dones[0]
                else self._last_obs
            )
            earned = torch.tensor(
                np.array([info["arm_rewards"] for info in infos]), dtype=torch.float32
            )
            done = torch.tensor(native.executed)
            columns.append(
                (seen, scores, values, done, earned, torch.tensor(budget, dtype=torch.float32))
            )
            if dones[0]:
                break
        self._memory = memory
        later = network.step(network.inputs(torch.as_tensor(after)), memory)[1] * (not last)
        seen, scores, values, actions, earned, budgets = map(
            torch.stack, zip(*columns, strict=True)
        )
        fresh = not self.units
        if fresh:
            spread = float(earned.std(correction=0)) or 1.0
            self.units = [
                float(earned.mean()),
                spread / max(1 - self.gamma, 1 / problem.horizon) ** 0.5,
                spread,
            ]
        barred = _FORBIDDEN * (missing | (costs > budgets[:, None, None, None]))
        prices = clearing_prices(scores / heat + barred, costs, budgets[:, None])[..., None, None]
        offsets = barred - prices * costs
        logs = (scores / heat + offsets).log_softmax(-1)
        charges = (prices * costs + logs).gather(-1, actions[..., None])[..., 0]
        advantages = (earned - self.units[0] - heat * self.units[2] * charges) / self.units[
            1
        ] - values
        advantages += self.gamma * torch.cat([values[1:], later[None]])
        # What all arms share in a step is mostly the price's doing, which would feed back into it.
        size = float(_centred(advantages).std(correction=0)) * self.units[1] or self.units[2]
        self.units[2] = size if fresh else 0.7 * self.units[2] + 0.3 * size
        for step in range(len(advantages) - 2, -1, -1):
            advantages[step] += self.gamma * self.gae_lambda * advantages[step + 1]
        parts = seen, offsets, actions, logs, _centred(advantages), advantages + values
        self._batch = Batch(*(part.flatten(1, 2) for part in parts))
        callback.on_rollout_end()
        return True

    def _minibatches(self) -> list[tuple[Batch, Memory | None]]:
        batch, (steps, arms) = self._batch, self._batch.actions.shape
        if self.policy.network.lstm is None:
            flat = [part.flatten(0, 1) for part in batch]
            parts = torch.randperm(steps * arms).tensor_split(
                max(steps * arms // self.batch_size, 1)
            )
            return [(Batch(*(part.index_select(0, rows) for part in flat)), None) for rows in parts]
        found = []
        for first, memory in zip(range(0, steps, _CHUNK), self._memories, strict=True):
            count = min(max(min(_CHUNK, steps - first) * arms // self.batch_size, 1), arms)
            for rows in torch.randperm(arms).tensor_split(count):
                own = memory and (memory[0][:, rows], memory[1][:, rows])
                found.append((Batch(*(part[first : first + _CHUNK, rows] for part in batch)), own))
        return [found[index] for index in torch.randperm(len(found))]

    def train(self) -> None:
        policy, heat, size = self.policy, self.temperature, self.units[2] / self.units[1]
        self._update_learning_rate(policy.optimizer)
        for _ in range(self.n_epochs):
            for batch, memory in self._minibatches():
                scores, values, _ = policy.network(batch.inputs, memory)
                logs = (scores / heat + batch.offsets).log_softmax(-1)
                changes = logs - batch.logs
                ratios = changes.gather(-1, batch.actions[..., None])[..., 0].clamp(max=5).exp()
                clipped = ratios.clamp(1 - self.clip_range, 1 + self.clip_range)
                gains = torch.minimum(ratios * batch.advantages, clipped * batch.advantages)
                divergences = (logs.exp() * changes).sum(-1)
                errors = (values - batch.returns).square()
                loss = (
                    self.vf_coef * errors / size - heat * (gains / size - heat * divergences)
                ).mean()
                policy.optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(policy.parameters(), self.max_grad_norm)
                policy.optimizer.step()
        self._n_updates += self.n_epochs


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
