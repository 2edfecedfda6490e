"""The agent `lagrangian-dqn`: Q-learning on the Lagrangian relaxation.

With a price on the budget, the arms are independent. One network learns the action values of any
arm, from its belief `b`, its parameters `theta` and the price::

    Q(b, theta, price, a) = r(b, a) - price cost(a) + gamma E[max_a' Q(b', theta, price, a')]

After each round, bisection finds the price at which the greedy policy of that network spends the
budget on average::

    sum over t of discount^t (E[cost of all arms in step t] - budget[t]) = 0

To act, the agent enforces the budget itself, and so does not charge for the current step::

    maximise    sum over n of Q(b[n], theta[n], price, a[n]) + price cost[n](a[n])
    subject to  sum over n of cost[n](a[n]) <= budget

The relaxation is that of Meshram and Kaza (arXiv 2509.00415), who leave Q-learning on it as future
work. The Q-learning is Stable-Baselines3's DQN, whose source is arXiv 1312.5602.
"""

from dataclasses import dataclass

import numpy as np
import stable_baselines3
import torch

from pormab_gym import Agent, Problem, View
from pormab_gym._util.arrays import Floats, Ints
from pormab_gym.envs.arm_view import padded_sizes
from pormab_gym.model.problem import tables_at
from pormab_gym.model.random_streams import episode_keys
from pormab_gym.model.simulator import Simulator
from pormab_gym.model.stepping import SPENT
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at

from ..base import Planner
from .checkpoint import Requirements
from .learner import Learner
from .single_arms import (
    MAX_PRICE_FACTOR,
    MIN_PRICE_FACTOR,
    ArmFeatures,
    SingleArms,
    unconstrained_simulator,
)

# The spending at a price is estimated by simulating this many arms, in the problem's proportions.
_SAMPLE_ARMS = 600

# They run for this many times 1 / (1 - gamma) steps, which hold 95% of the discounted weight.
_SAMPLE_EFFECTIVE_HORIZONS = 3

# This many bisections find the price to about 2%.
_BISECTIONS = 6

# The first round trains around this price, in units of the rewards' range per greatest cost.
_INITIAL_PRICE = 0.5

# The network is given this many episodes at a time, which limits the size of its activations.
_EPISODES_PER_PASS = 8


@dataclass(frozen=True)
class _QFunction:
    """The network, with the conversions of its input and output to the problem's terms."""

    network: torch.nn.Module
    features: ArmFeatures
    value_unit: float

    def __call__(self, beliefs: Floats, type_of: Ints, price: float) -> Floats:
        """Return Q as `[episode, arm, action]`. It is `-inf` for an action that an arm lacks."""
        inputs = torch.from_numpy(self.features(beliefs, type_of, price))
        with torch.no_grad():
            outputs = [self.network(chunk) for chunk in torch.split(inputs, _EPISODES_PER_PASS)]
        values = torch.cat(outputs).numpy().astype(np.float64) * self.value_unit
        return np.where(self.features.has_action[type_of], values, -np.inf)


class LagrangianDQN(Learner):
    """One Q-network for all arms, from a belief, the arm's parameters and a price.

    It trains on sampled steps of single arms, which its `steps` count. Its size does not depend on
    the number of arms, and it never reads a solver's values.
    """

    agent_name = "lagrangian-dqn"
    given = "beliefs, arm parameters"
    transfers = True
    model: stable_baselines3.DQN

    def _requirements(self) -> Requirements:
        sizes = padded_sizes(self.problem)
        return {"most actions, states and signals": sizes, "discount": self.problem.discount}

    def _build_model(self, seed: int) -> stable_baselines3.DQN:
        settings = self.settings
        features = ArmFeatures(self.problem, self._statistics)
        self._env = SingleArms(self.problem, features, settings["n_envs"], self.gamma)
        self._statistics.setdefault("price", np.array(_INITIAL_PRICE * features.price_unit))
        model = stable_baselines3.DQN(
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
        self._q_function = _QFunction(model.q_net.q_net, features, self._env.value_unit)
        return model

    def _learn(self, steps: int) -> int:
        model = self.model
        steps_before = model.num_timesteps
        # A checkpoint holds neither the replay buffer nor DQN's counters, so every round starts
        # them afresh. Otherwise resumed training would differ.
        assert model.replay_buffer is not None
        model.replay_buffer.reset()
        model._n_calls = 0
        model.exploration_rate = self.settings["exploration"]
        self._env.price = float(self._statistics["price"])
        model.learn(max(steps - steps % model.n_envs, 1), reset_num_timesteps=False)
        self._statistics["price"] = np.array(self._clearing_price(self._env.price))
        return model.num_timesteps - steps_before

    def _make_greedy_agent(self) -> Agent:
        price = float(self._statistics["price"])
        if self.config.problem_fingerprint != self.problem.fingerprint:
            price = self._clearing_price(price)
        return _KnapsackAgent(self.problem, self._q_function, price)

    def _clearing_price(self, current_price: float) -> float:
        """Bisect for the price that spends the budget, among those that were just trained on."""
        problem = self.problem
        type_of = problem.type_of[np.arange(_SAMPLE_ARMS) * problem.n_arms // _SAMPLE_ARMS]
        simulator = unconstrained_simulator(problem, type_of)
        low = MIN_PRICE_FACTOR * current_price
        high = MAX_PRICE_FACTOR * self._env.features.floored(current_price)
        for _ in range(_BISECTIONS):
            price = (low + high) / 2
            if self._excess_spend(simulator, type_of, price) > 0:
                low = price
            else:
                high = price
        return (low + high) / 2

    def _excess_spend(self, simulator: Simulator, type_of: Ints, price: float) -> float:
        """Estimate the discounted spend of the greedy policy, less the budget, for one arm."""
        problem = self.problem
        n_steps = min(problem.horizon, int(_SAMPLE_EFFECTIVE_HORIZONS / (1 - self.gamma)) + 1)
        simulator.reset(episode_keys([self._round_seed(0)]))  # the same draws at every price
        excess = 0.0
        for step in range(n_steps):
            actions = self._q_function(simulator.beliefs, type_of, price).argmax(axis=2)
            simulator.step(actions, cut=False)
            spend_per_arm = simulator.totals[0, SPENT] / _SAMPLE_ARMS
            budget_per_arm = tables_at(problem, step).budget / problem.n_arms
            excess += problem.discount**step * (spend_per_arm - budget_per_arm)
        return excess


class _KnapsackAgent(Planner):
    """Takes the joint action that fits the budget and has the greatest sum of action values."""

    timeless = True

    def __init__(self, problem: Problem, q_function: _QFunction, price: float) -> None:
        super().__init__(problem)
        self._q_function = q_function
        self._price = price
        self._charges = price * q_function.features.costs[problem.type_of]  # [arm, action]

    def act(self, view: View) -> Ints:
        tie_keys = self._step_keys(view)
        values = self._q_function(view.beliefs, self.problem.type_of, self._price)
        return allocate(values + self._charges, constraints_at(self.problem, view.step), tie_keys)
