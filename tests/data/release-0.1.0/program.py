"""A user's program, written against release 0.1.0. It uses every public name. Do not edit it."""

import gymnasium as gym
import numpy as np
from stable_baselines3 import A2C

import pormab_gym as pg
from pormab_agents.rl import PormabVecEnv


def show(label, *values):
    print(label, *(f"{number:.4f}" for value in values for number in np.ravel(value)))


pump = pg.Arm(
    [[[0.8, 0.2], [0, 1]], [[1, 0], [0.9, 0.1]]],
    [[[0.7, 0.3], [0.2, 0.8]], [[0.9, 0.1], [0.1, 0.9]]],
    [[1, 0], [0.9, 0.1]],
    [0, 1],
    [0.6, 0.4],
    "next",
    name="pump",
)
pg.Problem([pump, pump, pump.replace(belief=[1, 0])], 1, 0.9, 5, name="pumps").save("pumps.json")
problem = pg.load_problem("pumps.json")
pg.write_pomdp(pump, "pump.pomdp", 0.9, 0.5)
show("files", problem.n_arms, problem.type_of, pg.read_pomdp("pump.pomdp").arms[0].rewards)
print(problem.fingerprint[:16], pg.make_problem("PORMAB-Bridges-v0", arms=3))
show("update", pump.update([0.5, 0.5], 0, 1))
try:
    pump.replace(costs=[1, 2])
except pg.PormabError as error:
    print("refused", isinstance(error, ValueError))

bound = pg.lagrangian_bound(problem, "per-step", False, 1e-5)
assert isinstance(bound, pg.Bound)
show("bound", bound.lower, bound.upper, len(bound.prices), bound.converged)
show("endless", pg.lagrangian_bound(problem, infinite=2, tol=1e-4).upper)
show("ends", pg.passive_value(problem), pg.optimal_value(problem))
interval = pg.arm_value(pump, 0.9, 0.5, tol=1e-5)
show("arm", interval.lower, interval.upper, interval.converged)
exact, points = pg.exact_values(pump, 0.9, 0.5, horizon=4), pg.pbvi(pump, 0.9, 0.5)
show("values", exact.value([0.3, 0.7]), points.value([0.3, 0.7]), points.action([[1, 0], [0, 1]]))
policy = pg.ValueFunction(np.eye(2), np.array([0, 1]), 0.0)
rolled = pg.rollout_values(pump, 0.9, 0.5, policy=policy, depth=8, samples=50)
show("rollouts", rolled.values, rolled.stderr, rolled.best_action, rolled.truncation)
show("samples", pg.rollout_samples(pump, 0.9, 0.5, depth=8, error=0.5))
show(
    "indices", pg.whittle_indices(pump, np.eye(2), 0.9), pg.check_indexability(pump, 0.9).indexable
)
show("two timescales", round(pg.two_timescale(problem).upper, 2))
show("knapsack", pg.knapsack(problem, [[0, 1], [0, 3], [0, 2]], 0))


class RepairTheWorst:
    training = pg.Training(0, 10, 1.0, [(10, 2.0)])

    def reset(self, episodes, rng):
        pass

    def act(self, view: pg.View):
        return np.eye(3, dtype=int)[view.beliefs[:, :, 1].argmax(axis=1)]


assert isinstance(RepairTheWorst(), pg.Agent)
rollout = pg.make_agent("rollout", problem, samples=4)
for agent in (RepairTheWorst(), "myopic", "pormab_agents.optimal:Optimal", rollout):
    result = pg.evaluate(problem, agent, 20, 1, reduce_variance=False)
    assert isinstance(result, pg.Result)
    show(result.agent, result.mean, result.stderr, result.score, result.upper_bound)

for wrapper in (pg.DiscreteActions, pg.OneArmAtATime, pg.ScoreActions, pg.HiddenState):
    env = wrapper(pg.TimeLeftObservation(pg.BeliefObservation(gym.make("PORMAB-v0", arms=2))))
    env.reset(seed=0)
    show(wrapper.__name__, *env.step(np.ones(env.action_space.shape, int))[:2])

scores = pg.ScoreActions(pg.BeliefObservation(gym.make("PORMAB-v0", problem="pumps.json")))
worst = pg.model_agent(lambda beliefs: beliefs[:, 1::2] * [1, 0.99, 0.98], scores)
show("model", pg.evaluate(problem, worst, 20).raw_returns.mean())
model = A2C("MlpPolicy", PormabVecEnv(problem, 2, action="scores"), device="cpu").learn(10)
show("learner", len(pg.evaluate(problem, pg.model_agent(model), 3).returns))
