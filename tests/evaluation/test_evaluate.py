import numpy as np
import pytest
from scipy.stats import trim_mean, ttest_rel

import pormab_gym as pg
from pormab_gym.evaluation import statistics
from pormab_gym.solvers.dual.relaxation import Relaxation

from support import TINY_VALUES, tiny

PROBLEM = pg.make_problem(arms=4, budget=2, horizon=20)


def rest(beliefs):
    return np.zeros(len(beliefs), int)


@pytest.mark.slow
@pytest.mark.parametrize("reduced", [True, False])
@pytest.mark.parametrize(("agent", "key"), [("optimal", "optimum"), ("passive", "passive")])
def test_intervals_cover_the_exact_value_95_times_in_100(agent, key, reduced):
    problem, exact = tiny("unequal-arms"), TINY_VALUES["unequal-arms"][key]
    player = pg.make_agent(agent, problem)
    results = (
        pg.evaluate(problem, player, 100, seed, reduce_variance=reduced) for seed in range(500)
    )
    covered = [result.interval[0] <= exact <= result.interval[1] for result in results]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("agent", ["random", "myopic", "lagrangian-knapsack"])
def test_the_control_variate_cuts_the_variance_fivefold_without_bias(agent):
    result = pg.evaluate(pg.make_problem(), agent, 1500)
    assert result.raw_returns.var() > 5 * result.returns.var()
    assert ttest_rel(result.returns, result.raw_returns).pvalue > 1e-3


def test_the_score_is_the_share_of_the_bound_and_is_not_clipped():
    problem = pg.make_problem("PORMAB-Machines-v0")
    result = pg.evaluate(problem, "random", 20)
    assert result.mean == pytest.approx(result.returns.mean())
    assert result.stderr == pytest.approx(result.returns.std(ddof=1) / np.sqrt(20))
    bound, passive = pg.lagrangian_bound(problem, "per-step"), pg.passive_value(problem)
    assert result.score == pytest.approx(
        100 * (result.mean - passive) / (bound.upper - passive), rel=2e-3
    )
    assert result.score < 0


@pytest.mark.parametrize("problem", [tiny("zero-budget"), pg.make_problem(budget=0.5)], ids=repr)
def test_there_is_no_score_where_nothing_can_be_gained(problem):
    result = pg.evaluate(problem, "myopic", 5)
    assert (result.score, result.score_interval) == (None, None)
    assert "the bound equals the passive value" in repr(result)


def test_a_function_a_name_and_an_agent_meet_the_same_random_streams():
    results = [
        pg.evaluate(PROBLEM, a, 10) for a in (rest, "passive", pg.make_agent("passive", PROBLEM))
    ]
    assert len({result.raw_returns.tobytes() for result in results}) == 1
    assert [result.agent for result in results] == ["rest", "passive", "passive"]


def test_two_seeds_share_no_episode():
    zero, one = (pg.evaluate(PROBLEM, "passive", 500, seed) for seed in (0, 1))
    assert len(set(zero.seeds + one.seeds)) == len({*zero.returns, *one.returns}) == 1000


def test_an_agent_cannot_reach_the_simulator_through_its_view():
    class Vandal:
        def reset(self, episodes, rng):
            pass

        def act(self, view):
            assert vars(view).keys() == {"beliefs", "signals", "actions", "step"}
            for array in (view.beliefs, view.signals, view.actions):
                assert array.base is None
                array[...] = 1
            return np.zeros_like(view.actions)

    assert (
        pg.evaluate(PROBLEM, Vandal(), 9).returns.tolist()
        == pg.evaluate(PROBLEM, rest, 9).returns.tolist()
    )


def spendthrift(beliefs):
    return np.full(len(beliefs), 2)


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (
            spendthrift,
            "agent 'spendthrift': step 0, episode 0: the action costs 8, over the budget",
        ),
        (lambda beliefs: [0, 0, 0, 7], "arm 3 is 7"),
        (lambda beliefs: None, r"returned the shape \(\)"),
        ("lagrangain", "unknown agent 'lagrangain': did you mean 'lagrangian'"),
        ("nowhere:Agent", "No module named 'nowhere'"),
        (3, "is not an agent"),
    ],
)
def test_a_bad_agent_is_named(agent, message):
    with pytest.raises(pg.PormabError, match=message):
        pg.evaluate(PROBLEM, agent, 2)


def test_an_agent_of_another_problem_and_an_unknown_option_are_refused():
    assert pg.evaluate(PROBLEM.replace(name="renamed"), pg.make_agent("myopic", PROBLEM)).score > 0
    with pytest.raises(pg.PormabError, match="made for another problem"):
        pg.evaluate(PROBLEM.replace(budget=1), pg.make_agent("myopic", PROBLEM))
    with pytest.raises(pg.PormabError, match="did you mean 'spend_leftover'"):
        pg.make_agent("lagrangian", PROBLEM, spend_left_over=False)


def test_an_endless_episode_and_a_flag_given_as_text_are_refused():
    with pytest.raises(pg.PormabError, match="over the limit of 1,000,000"):
        pg.evaluate(PROBLEM.replace(horizon=10**6 + 1), rest)
    with pytest.raises(pg.PormabError, match="reduce_variance must be true or false"):
        pg.evaluate(PROBLEM, rest, reduce_variance="no")
    for solve in (pg.lagrangian_bound, pg.passive_value, pg.two_timescale):
        with pytest.raises(pg.PormabError, match="infinite must be true or false"):
            solve(PROBLEM, infinite="False")


def test_the_score_and_the_agents_share_one_search(monkeypatch):
    solved, original = [], Relaxation.__init__

    def counted(self, problem, **options):
        solved.append(problem)
        original(self, problem, **options)

    monkeypatch.setattr(Relaxation, "__init__", counted)
    problem = pg.make_problem(arms=30, types=3, horizon=17)
    for agent in ("lagrangian", "lagrangian-knapsack", "lp-update", "rollout"):
        assert pg.evaluate(problem, agent, 2).score > 50
    assert solved == [problem]


def test_a_paired_difference_equals_scipys():
    one, other = np.random.default_rng(0).normal(size=(2, 1, 12))
    mean, _, margin = statistics.difference(one, other)
    assert (mean - margin, mean + margin) == pytest.approx(
        ttest_rel(one[0], other[0]).confidence_interval()
    )


def test_a_learners_interval_covers_the_spread_over_training_seeds():
    rng = np.random.default_rng(0)
    runs = rng.normal(size=(2000, 3, 1)) + 2 * rng.normal(size=(2000, 1, 50))
    estimates = np.array([statistics.summarise(returns) for returns in runs])
    assert np.mean(np.abs(estimates[:, 0]) <= estimates[:, 2]) == pytest.approx(0.95, abs=0.03)


def test_the_suite_score_is_the_interquartile_mean_with_a_stratified_interval():
    rng = np.random.default_rng(0)
    scores = [rng.normal(centre, 1, (1, 400)) for centre in (-900, 10, 20, 30, 40, 50, 60, 99)]
    score, low, high = statistics.suite_score(scores)
    assert score == pytest.approx(trim_mean([part.mean() for part in scores], 0.25))
    assert high - low == pytest.approx(2 * 1.96 / np.sqrt(4 * 400), rel=0.15)


@pytest.mark.parametrize(("scenarios", "seeds"), [(2, 3), (3, 3), (10, 3), (4, 1)])
def test_a_suites_interval_covers_the_true_score_with_few_seeds(scenarios, seeds, monkeypatch):
    monkeypatch.setattr(statistics, "_RESAMPLES", 300)
    rng, centres, covered = np.random.default_rng(0), 10.0 * np.arange(scenarios), []
    for _ in range(1000):
        by_seed = rng.normal(0, 2 * (seeds > 1), (scenarios, seeds, 1))
        scores = centres[:, None, None] + by_seed + rng.normal(size=(scenarios, 1, 10))
        _, low, high = statistics.suite_score(list(scores))
        covered.append(low <= centres.mean() <= high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)
