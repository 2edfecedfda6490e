import json
import os
import pickle
import random
import shutil

import numpy as np
import pytest
from hypothesis import given

import pormab_gym as pg
from pormab_gym.files.output import is_foreign
from pormab_gym.files.problem_file import FITTED_PROBLEM
from pormab_gym.model.problem import FitRecord

from support import ROOT, TINY, mutated, problems, tiny

SAMPLE = ROOT / "tests" / "data" / "problem-v1" / "problem.json"
SAMPLE_2 = ROOT / "tests" / "data" / "problem-v2.json"
SAMPLE_3 = ROOT / "tests" / "data" / "problem-v3.json"
NO_DYNAMICS = dict.fromkeys(["transitions", "signals", "signal_from"])
CLEAN = (TINY / "three-arms.json").read_text()


def load(tmp_path, content):
    path = tmp_path / "p.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pg.load_problem(path)


def edited(top=None, **arm):
    data = json.loads(CLEAN) | (top or {})
    data["arms"][1] |= arm
    return json.dumps(data)


def non_zeros(shape, *entries):
    return {"shape": shape, "entries": entries}


def test_version_1_opens_whole():
    problem = pg.load_problem(SAMPLE)
    assert (problem.name, problem.budget, problem.discount) == ("Водопровод", 2.5, 0.9)
    assert (problem.horizon, problem.type_of.tolist()) == (12, [0, 0, 0, 1, 1])
    pump, valve = problem.arm_types
    assert (pump.name, pump.state_names, pump.signal_from) == ("泵", ("ok", "worn"), "current")
    assert (pump.action_names, pump.signal_names) == (("rest", "oil"), ("quiet", "noisy"))
    assert pump.transitions[1].tolist() == [[1, 0], [0.7, 0.3]]
    assert (pump.signals[0, 1, 1], pump.rewards[1, 0], pump.belief[1]) == (0.6, 0.8, 0.25)
    assert (valve.signal_from, valve.costs.tolist()) == ("next", [0, 1.5])
    assert valve.rewards.tolist() == [[0, -3], [-1, -1]]


def test_version_2_opens_whole():
    problem = pg.load_problem(SAMPLE_2)
    assert (problem.name, problem.budget, problem.type_of.tolist()) == (
        "a // b,]",
        (1, 0),
        [0, 0, 1],
    )
    first, second = problem.arm_types
    for arm in problem.arm_types:
        assert arm.transitions.tolist() == [[[0.75, 0.25], [0, 1]], [[1, 0], [1, 0]]]
        assert (arm.signals.tolist(), arm.signal_from) == ([[[1, 0], [0, 1]]] * 2, "next")
    assert (first.rewards.tolist(), first.state_names) == ([[1, 0]] * 2, ("sound", "worn"))
    assert (first.final_rewards.tolist(), second.final_rewards.tolist()) == ([0, 0], [2, -1])
    assert (second.rewards.tolist(), second.costs[1]) == ([[-1, 0], [0, -2]], 0.5)


def test_version_3_opens_whole():
    problem = pg.load_problem(SAMPLE_3)
    assert (problem.name, problem.n_arms) == ("Clinic", 3)
    assert problem.fit == FitRecord(step_length="2 weeks", arms_in_id_order=False)


@pytest.mark.parametrize("record", [FitRecord("a week", False), FitRecord(None, True)])
def test_only_a_fit_is_written_in_version_3_whatever_its_name(tmp_path, record):
    plain = tiny("three-arms")
    fitted = plain.replace(fit=record)
    assert (fitted, fitted.fingerprint) == (plain, plain.fingerprint)
    assert pickle.loads(pickle.dumps(fitted)).fit == record
    for problem, version in ((plain, 1), (fitted, 3)):
        problem.save(path := tmp_path / f"{version}.json")
        assert json.loads(path.read_bytes())["version"] == version
        assert pg.load_problem(path).fit == problem.fit
        assert is_foreign(path, FITTED_PROBLEM) == (problem.fit is None)
    with pytest.raises(pg.PormabError, match="fit is a dict"):
        plain.replace(fit={})


@pytest.mark.parametrize(
    ("version", "name", "count", "record"),
    [
        (1, "fitted", 1, FitRecord(None, True)),
        (2, "Clinic, fitted to steps of 2 weeks", 1, FitRecord("2 weeks", True)),
        (1, "fitted to steps of a day, and edited", 1, FitRecord("a day", True)),
        (1, "fitted to steps of a day", 1001, FitRecord("a day", False)),
        (1, "fitted, in the order of the IDs", 1001, FitRecord(None, True)),
        (1, "fitted kitchens", 1, None),
        (3, "fitted to steps of a day", 1, None),
    ],
)
def test_before_version_3_the_name_records_a_fit(tmp_path, version, name, count, record):
    assert load(tmp_path, edited({"version": version, "name": name}, count=count)).fit == record


def test_large_arms_are_written_by_their_non_zeros_and_once(tmp_path):
    wear = 0.9 * np.eye(400) + 0.1 * np.roll(np.eye(400), 1, 1)
    arm = pg.Arm([wear, np.eye(400)[[0] * 400]], "observed", np.arange(400))
    problem = pg.Problem([arm.replace(costs=[0, n]) for n in range(1, 21)], 3)
    problem.save(tmp_path / "p.json")
    assert pg.load_problem(tmp_path / "p.json") == problem
    assert (tmp_path / "p.json").stat().st_size < 300_000  # with every number, 64 MB
    tiny("three-arms").save(tmp_path / "small.json")
    files = (json.loads((tmp_path / name).read_bytes()) for name in ("p.json", "small.json"))
    assert [file["version"] for file in files] == [2, 1]


def test_a_half_empty_table_is_written_in_the_shorter_form(tmp_path):
    transitions = np.tril(np.ones((40, 40)), -5) + np.eye(40)
    arm = pg.Arm(
        [transitions / transitions.sum(axis=1, keepdims=True)], np.ones((1, 40, 1)), np.zeros(40)
    )
    pg.Problem([arm], 0).save(tmp_path / "p.json")
    file = json.loads((tmp_path / "p.json").read_bytes())
    assert (file["version"], file["arms"][0]["transitions"]) == (1, arm.transitions.tolist())


def test_a_format_is_known_by_its_content(tmp_path):
    valve = SAMPLE.with_name("valve.pomdp")
    for name in ("valve.pomdp.txt", "valve.json", "valve"):
        assert (
            pg.load_problem(shutil.copy(valve, tmp_path / name)).arms == pg.read_pomdp(valve).arms
        )
    assert pg.load_problem(shutil.copy(SAMPLE_2, tmp_path / "p.pomdp")) == pg.load_problem(SAMPLE_2)


def test_a_comment_may_be_in_a_legacy_code_page(tmp_path):
    assert load(tmp_path, ("// café\n" + CLEAN).encode("cp1252")) == tiny("three-arms")


def test_a_file_says_once_that_rows_were_rounded(tmp_path):
    data = json.loads(edited(belief=[0.17, 0.41, 0.41]))
    data["arms"] += [data["arms"][1]] * 4
    with pytest.warns(UserWarning, match="rescaled") as caught:
        problem = load(tmp_path, json.dumps(data))
    (warning,) = caught
    assert "p.json: arms[1]: belief sums to 0.99 (and 4 more)" in str(warning.message)
    assert problem.arms[-1].belief == pytest.approx([17 / 99, 41 / 99, 41 / 99])


@given(problem=problems())
def test_saving_and_loading_changes_nothing(tmp_path_factory, problem):
    path = tmp_path_factory.mktemp("round") / "p.json"
    problem.save(path)
    assert pg.load_problem(path) == problem


def test_names_and_runs_of_equal_arms_survive(tmp_path):
    problem = pg.load_problem(SAMPLE).replace(name='a"\\\n\ud800')
    problem.save(tmp_path / "p.json")
    assert pg.load_problem(tmp_path / "p.json") == problem
    assert [arm["count"] for arm in json.loads((tmp_path / "p.json").read_bytes())["arms"]] == [
        3,
        2,
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    shutil.copy(SAMPLE.with_name("valve.pomdp"), tmp_path)
    content = SAMPLE.read_text("utf-8").replace("\n", newline).encode(encoding)
    assert load(tmp_path, content) == pg.load_problem(SAMPLE)


def test_whole_numbers_may_be_written_with_a_point(tmp_path):
    assert load(tmp_path, edited({"version": 1.0, "horizon": 4.0}, count=1.0)) == tiny("three-arms")


@pytest.mark.parametrize("third", [0.33, 0.333, 0.3333, 0.333333])
def test_rounded_thirds_are_thirds(tmp_path, third):
    assert load(tmp_path, edited(belief=[third] * 3)).arms[1].belief == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(belief=[0.167, 0.167, 0.668]), r"arms\[1\]: belief sums to 1.002.*rounding"),
        (edited(observations=[]), "unknown key 'observations': did you mean 'signals'"),
        (edited({"gamma": 0.9}), "the top level: unknown key 'gamma': did you mean 'discount'"),
        (edited(signals="seen"), "signals is 'seen'; give an array .* or 'observed'"),
        (edited(transitions="observed"), r"arms\[1\].transitions is .observed.; it should be a"),
        (edited(rewards=[1, "2"]), r'arms\[1\].rewards\[1\] is "2"'),
        (edited(rewards={"shape": [1, 1, 1]}), r"arms\[1\].rewards.entries is missing"),
        (edited(signals={"entires": []}), r"arms\[1\].signals: unknown key .* mean 'entries'"),
        (edited(signals=non_zeros([3, 3])), r"signals.shape must be three counts"),
        (edited(signals=non_zeros([3, 10**9, 2])), "states is over the limit"),
        (edited(transitions=non_zeros([3, 3, 10**9])), "states is over the limit"),
        (edited(signals=non_zeros([3, 3, 2], [0, 0, 1])), r"signals.entries\[0\] must be \[act"),
        (edited(signals=non_zeros([3, 3, 2], [0, 0, 2, 1])), "the signal is 2; count from 0 to 1"),
        (edited(signals=non_zeros([3, 3, 2], [0, 0.5, 1, 1])), "the state is 0.5; count from 0"),
        (edited(signals=non_zeros([3, 3, 2], *[[0, 0, 1, 0.5]] * 2)), r"\[0\] and \[1\] are for"),
        (edited(signals=non_zeros([3, 3, 2], [0, 0, 1, 1])), r"\[action 0, state 1\] sums to 0,"),
        (edited(signals=non_zeros([400, 12, 10_000])), "entries to store is over the limit"),
        (edited({"budget": [1, "2"]}), r'budget\[1\] is "2"'),
        (edited(dynamics_of=0), '"transitions" and "dynamics_of" both define the arm'),
        (edited(dynamics_of=1, **NO_DYNAMICS), '"dynamics_of" is 1; give an earlier entry'),
        (CLEAN.replace("{", r'{"name": "models\pump",', 1), "line 1, .*write a path with /"),
        (CLEAN.replace("{", r'{"name": "C:\users",', 1), "line 1, .*write a path with /"),
        (edited(pomdp="a\tank.pomdp", rewards=None, **NO_DYNAMICS), "no file .*a path with /"),
        (CLEAN + "/* to do", "a comment is never closed"),
        (CLEAN.replace('"budget": 2,', '"budget": 2,,'), "line 5, column 14"),
        (edited(costs=[]).replace("[]", "[,]"), "not valid JSON"),
        (edited(belief=[0.3] * 3), "belief sums to 0.9"),
        (edited(transitons=[]), r"arms\[1\]: unknown key 'transitons': did you mean 'transitions'"),
        (edited({"budgte": 1}), "did you mean 'budget'"),
        (edited(costs=[0, "1", 2]), r'arms\[1\].costs\[1\] is "1"; it should be a valid number'),
        (edited(costs=[0, True, 2]), r"costs\[1\] is true"),
        (edited(costs=[0, float("nan"), 2]), r"arms\[1\].costs\[1\] is NaN"),
        (edited(costs=[0, -1, 2]), r"arms\[1\]: costs\[action 1\] is -1"),
        (edited(rewards=None), r'arms\[1\]: "rewards" is missing'),
        (edited(count=0), r"arms\[1\].count is 0"),
        (edited(pomdp="x.pomdp"), "both define the arm"),
        (edited({"budget": -1}), "budget must be"),
        (edited({"version": 4}), "upgrade pormab-gym"),
        (edited({"version": 3, "fit": {"step_length": 7}}), "fit.step_length is 7"),
        (edited({"version": 3, "fit": {"step_lenght": "a day"}}), "step_length"),
        (edited({"format": "other"}), "is not a pormab-problem file"),
        (CLEAN.replace('"budget": 2,', ""), "budget is missing"),
        (CLEAN.replace('"budget": 2,', '"budget": 2, "budget": 3,'), "'budget' stands twice"),
        (CLEAN.replace('"budget": 2,', '"budget": 2'), "line 6, column 2"),
        (CLEAN.replace("{", '{"name": "café",', 1).encode("cp1252"), "line 1 is not UTF-8"),
        ("", "is empty"),
        ("[" * 100_000, "nest more than 16"),
        ("1" * 5000, "thousands of digits"),
        (edited(count=10**12), "arms is over the limit of 5,000,000"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_names_the_file_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(pg.PormabError, match=r"p\.json: .*" + message):
        load(tmp_path, content)


def test_a_huge_or_missing_file_is_refused(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(2**30)
    with pytest.raises(pg.PormabError, match="bytes is over the limit"):
        pg.load_problem(tmp_path / "huge.json")
    with pytest.raises(pg.PormabError, match=r"none\.json: cannot be read"):
        pg.load_problem(tmp_path / "none.json")
    with pytest.raises(pg.PormabError, match=r"arms\[1\].*no file.*valve"):
        load(tmp_path, SAMPLE.read_bytes())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "p.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pg.PormabError, match="No space left"):
        tiny("three-arms").save(tmp_path / "p.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.filterwarnings("ignore:.*(rescaled|a step late)")
@pytest.mark.parametrize("sample", [SAMPLE, SAMPLE_2], ids=["1", "2"])
@pytest.mark.parametrize("trials", [300, pytest.param(3000, marks=pytest.mark.slow)])
def test_fuzzing_ends_in_a_problem_or_our_error(tmp_path, sample, trials):
    shutil.copy(SAMPLE.with_name("valve.pomdp"), tmp_path)
    rng, outcomes = random.Random(0), set()
    for _ in range(trials):
        try:
            problem = load(tmp_path, mutated(sample.read_bytes(), rng))
        except pg.PormabError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert all(np.allclose(arm.transitions.sum(axis=2), 1) for arm in problem.arm_types)
    assert outcomes == {"refused", "read"}
