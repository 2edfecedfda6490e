"""A user's program, written against release 0.2.0. It uses each new public name. Do not edit it."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd

import pormab_gym as pg
from pormab_agents.rl import PormabVecEnv, SharedPolicy, SharedPPO


def show(label, *values):
    print(label, *(f"{number:.4f}" for value in values for number in np.ravel(value)))


patient = pg.Arm(
    [[[0.8, 0.2], [0.2, 0.8]], [[0.6, 0.4], [0.1, 0.9]]],
    [[[0, 0, 1], [0, 0, 1]], [[0.9, 0.1, 0], [0.1, 0.9, 0]]],
    [0, 1],
    final_rewards=[0, 2],
    state_names=["lapsed", "on track"],
    action_names=["none", "call"],
    signal_names=["bad", "good", "nothing"],
)
deaf = patient.replace(transitions=[[[0.95, 0.05], [0.1, 0.9]]] * 2)
unknown = pg.Problem([pg.mixture([patient, deaf], [0.7, 0.3])] * 3, [1, 2, 0, 1], 0.9, 4)
unknown.save("unknown.json")
print(pg.load_problem("unknown.json").fingerprint[:16], unknown)
show("bound", pg.lagrangian_bound(unknown, "per-step", tol=1e-5).upper, pg.optimal_value(unknown))
show("knapsack", pg.knapsack(unknown, [[0, 1], [0, 3], [0, 2]], 0, step=1))
for agent in ("thompson", "certainty-equivalent", "tree-search"):
    show(agent, pg.evaluate(unknown, agent, 10, reduce_variance=False).mean)

programme = pg.Problem([patient] * 40, 12, 0.95, 15)
pg.evaluate(programme, "random", 1, log="log.csv")
log = pg.read_log("log.csv")
print(log, log.units[:3], log.n_steps, list(log.to_frame()))
fit = pg.fit(log, programme, kinds=1, prior=1, starts=2, seed=1)
show("fit", fit.log_likelihood, fit.problem.arms[0].transitions, len(fit.units))
print(list(fit.to_frame()))
fit.plot("fit.png")
plan = pg.plan(fit.problem, log, budget=3, steps_left=1, leave_out=["7"], require={"12": "call"})
print(plan, plan.step, list(plan.to_frame()))
show("plan", plan.gains.sum(), plan.costs.sum(), plan.budget, plan.beliefs[0], plan.actions.sum())

# The program writes over files of its own, of the same kind and of another.
pd.DataFrame({"draft": [1]}).to_csv("today.csv")
with warnings.catch_warnings(action="ignore"):
    for _ in range(2):
        plan.save("today.csv")
        fit.problem.save("unknown.json")
        pg.evaluate(programme.replace(horizon=2), "random", 1, log="log.csv")
print(len(pd.read_csv("today.csv")), pg.load_problem("unknown.json").n_arms, pg.read_log("log.csv"))

contacts = pd.DataFrame(
    {"Who": ["007", "007", "8"], "When": ["06/01/2026", "22/01/2026", "13/01/2026"]}
).assign(Result=["bad", "good", None])
columns = {"arm": "Who", "step": "When", "signal": "Result"}
log = pg.read_log(
    contacts, columns=columns, date_format="%d/%m/%Y", every="week", default_action="call"
)
print(log)
show("beliefs", pg.plan(programme, log, steps_left=2).beliefs)

env = pg.BeliefObservation(gym.make("PORMAB-Fatigue-v0", arms=2), compact=True)
show("compact", env.reset(seed=0)[0].shape)
env = pg.BeliefObservation(gym.make("PORMAB-v0", arms=2))
env.reset(seed=0, options={"instance_seed": 3})
print("instance", env.unwrapped.problem.fingerprint[:16])

small = pg.make_problem("PORMAB-v0", arms=3, horizon=5)
standings = pg.leaderboard(small, ["myopic", "random"], episodes=10, reduce_variance=False)
show("standings", standings.to_frame().value, standings.compare("myopic", "random").difference)
standings.save("standings.md")

view = {"observation": "arm-beliefs", "action": "scores"}
envs = PormabVecEnv(small, 2, arm_rewards=True, **view)
model = SharedPPO(SharedPolicy, envs, n_steps=8, batch_size=16, seed=0, device="cpu").learn(16)
show("learner", len(pg.evaluate(small, pg.model_agent(model), 3).returns))
