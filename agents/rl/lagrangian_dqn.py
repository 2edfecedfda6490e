"""Q-learning on the Lagrangian relaxation, which the paper leaves as future work."""

import numpy as np
import stable_baselines3
import torch

from pormab_gym import Agent, View
from pormab_gym._util.arrays import Floats, Ints
from pormab_gym.model.problem import tables_at
from pormab_gym.model.random_streams import episode_keys
from pormab_gym.model.stepping import SPENT
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at

from ..base import Planner
from .learner import Learner
from .single_arms import PRICE_SPREAD, ArmFeatures, SingleArms, padded_sizes, unlimited

_TRIAL_ARMS, _TRIAL_LENGTHS = 600, 3  # simulated to find the price, over 95% of the steps' weight
_BISECTIONS = 6  # to about 2% of the price


class LagrangianDQN(Learner):
    """One network for all arms: from a belief, an arm's features and a price to action values.

    It trains on sampled steps of single arms, which its `steps` count. The price is the one at
    which its own policy spends the budget on average, and the knapsack turns the values into an
    action. Its size does not depend on the number of arms, and it never reads a solver's values.
    """

    kind = "lagrangian-dqn"
    given = "beliefs, arm parameters"
    transfers = True
    model: stable_baselines3.DQN

    def _needs(self) -> dict[str, float | list[int]]:
        sizes = padded_sizes(self.problem)
        return {"most actions, states and signals": sizes, "discount": self.problem.discount}

    def _build(self, seed: int) -> stable_baselines3.DQN:
        settings, self._features = self.settings, ArmFeatures(self.problem, self.extras)
        self._env = SingleArms(self.problem, self._features, settings["n_envs"], self.gamma)
        self.extras.setdefault("price", np.array(0.5 * self._features.price_unit))
        return stable_baselines3.DQN(
            "MlpPolicy",
            self._env,
            gamma=self.gamma,
            buffer_size=settings["buffer_size"],
            batch_size=settings["batch_size"],
            learning_starts=0,
            train_freq=1,
            gradient_steps=settings["gradient_steps"],
            target_update_interval=settings["target_period"] * settings["n_envs"],
            exploration_initial_eps=settings["exploration"],
            exploration_final_eps=settings["exploration"],
            policy_kwargs={
                "net_arch": [settings["width"]] * settings["layers"],
                "activation_fn": torch.nn.SiLU,
            },
            seed=seed,
            device="cpu",
        )

    def _learn(self, steps: int) -> int:
        model, before = self.model, self.model.num_timesteps
        assert model.replay_buffer is not None
        model.replay_buffer.reset()  # a checkpoint does not hold it
        model._n_calls, model.exploration_rate = 0, self.settings["exploration"]
        self._env.price = float(self.extras["price"])
        model.learn(max(steps - steps % model.n_envs, 1), reset_num_timesteps=False)
        self.extras["price"] = np.array(self._clearing_price(self._env.price))
        return model.num_timesteps - before

    def _make_player(self) -> Agent:
        price = float(self.extras["price"])
        if self.config.problem_fingerprint != self.problem.fingerprint:
            price = self._clearing_price(price)
        return _Decoder(self, price)

    def net_values(self, beliefs: Floats, type_of: Ints, price: float) -> Floats:
        """`[..., arm, action]`, with each action's own cost charged; `-inf` for a missing one."""
        inputs = torch.from_numpy(self._features(beliefs, type_of, price))
        with torch.no_grad():
            outputs = torch.cat([self.model.q_net.q_net(part) for part in torch.split(inputs, 8)])
        values = outputs.numpy().astype(np.float64) * self._env.value_unit
        return np.where(self._features.allowed[type_of], values, -np.inf)

    def _clearing_price(self, near: float) -> float:
        """Bisect, within the prices just trained on, for spending that equals the budget."""
        problem = self.problem
        type_of = problem.type_of[np.arange(_TRIAL_ARMS) * problem.n_arms // _TRIAL_ARMS]
        simulator = unlimited(problem, type_of)
        low, high = PRICE_SPREAD[0] * near, PRICE_SPREAD[1] * self._features.away_from_zero(near)
        for _ in range(_BISECTIONS):
            price, excess = (low + high) / 2, 0.0
            simulator.reset(episode_keys([self._round_seed(0)]))
            for step in range(min(problem.horizon, int(_TRIAL_LENGTHS / (1 - self.gamma)) + 1)):
                simulator.step(self.net_values(simulator.beliefs, type_of, price).argmax(2), False)
                spent = simulator.totals[0, SPENT] / _TRIAL_ARMS
                budget = tables_at(problem, step).budget
                excess += problem.discount**step * (spent - budget / problem.n_arms)
            low, high = (price, high) if excess > 0 else (low, price)
        return (low + high) / 2


class _Decoder(Planner):
    timeless = True

    def __init__(self, learner: LagrangianDQN, price: float) -> None:
        super().__init__(learner.problem)
        self._learner, self._price = learner, price
        self._charges = price * learner._features.costs[self.problem.type_of]

    def act(self, view: View) -> Ints:
        keys = self._luck(view)
        values = self._learner.net_values(view.beliefs, self.problem.type_of, self._price)
        return allocate(values + self._charges, constraints_at(self.problem, view.step), keys)
