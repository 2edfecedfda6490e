import random
import re

import numpy as np
import pytest
from hypothesis import given

import pormab_gym as pg

from support import ROOT, arms, mutated, published_pomdps, tree_value

VALVE = ROOT / "tests" / "data" / "problem-v1" / "valve.pomdp"
HEAD = "discount: 0.9\nvalues: reward\nstates: a b c\nactions: go stay\nobservations: x y\n"
MDP = HEAD.replace("observations: x y\n", "")
BODY = "T: * identity\nO: * uniform\n"


def read(tmp_path, content):
    path = tmp_path / "m.pomdp"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pg.read_pomdp(path).arms[0]


def test_a_file_becomes_one_arm_with_a_budget_that_never_binds():
    problem = pg.read_pomdp(VALVE)
    (arm,) = problem.arms
    assert (problem.discount, problem.budget, arm.signal_from) == (0.95, 1, "next")
    assert arm.transitions.tolist() == [[[0.85, 0.15], [0, 1]], [[0.9, 0.1]] * 2]
    assert arm.rewards.tolist() == [[0, -3], [-1, -1]]
    assert (arm.state_names, arm.signal_names) == (("free", "stuck"), ("dry", "drip"))


def test_line_ends_and_header_order_mean_nothing(tmp_path):
    text = "observations:2 actions :go stay states:a\nb c#x\nvalues:reward discount:\n.9 "
    text += "T:*\nidentity O:* uniform"
    assert read(tmp_path, text).fingerprint == read(tmp_path, HEAD + BODY).fingerprint


@pytest.mark.parametrize(
    ("start", "belief"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: 0.2 0.3 0.5", [0.2, 0.3, 0.5]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: b", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start include: a 2", [0.5, 0, 0.5]),
        ("start exclude: a", [0, 0.5, 0.5]),
    ],
)
def test_start(tmp_path, start, belief):
    assert read(tmp_path, f"{HEAD}{start}\n{BODY}").belief == pytest.approx(belief)


def test_entries_rows_and_matrices_where_the_last_write_wins(tmp_path):
    arm = read(
        tmp_path,
        HEAD
        + """start: 0.5 0.25 0.25
        T: go : a : b 0.7   T: * uniform   T: go : b reset   T: 1 : c 0.1 0.2 0.7
        T: stay : a : * 0   T: stay : 0 : c 1
        O: go 1 0 0.5 0.5 0.2 0.8   O: stay : * 0.9 0.1   O: stay : b uniform
        O: stay : c : x 0.333333   O: stay : c : y 0.666666
        R: go : a : * : * 100   R: * : * : * : * 1   R: go : b : c : y 6
        R: stay : a 1 2 3 4 5 +6e0   R: stay : c : a 10 20""",
    )
    third = [1 / 3] * 3
    expected = [[third, [0.5, 0.25, 0.25], third], [[0, 0, 1], third, [0.1, 0.2, 0.7]]]
    assert arm.transitions == pytest.approx(np.array(expected))
    assert arm.signals[1] == pytest.approx(np.array([[0.9, 0.1], [0.5, 0.5], [1 / 3, 2 / 3]]))
    rewards = [[1, 1 + 0.25 * 0.8 * 5, 1], [5 / 3 + 4, 1, 0.1 * 11 + 0.9]]
    assert arm.rewards == pytest.approx(np.array(rewards))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"])
def test_files_as_people_save_them(tmp_path, encoding):
    content = VALVE.read_text("utf-8").replace("\n", "\r\n").encode(encoding)
    assert read(tmp_path, content) == pg.read_pomdp(VALVE).arms[0]


def test_an_mdp_is_an_observed_arm(tmp_path):
    transitions = "T: go 0 1 0  0 0.5 0.5  0.25 0 0.75  T: stay identity\n"
    rewards = "R: go 1 2 3  4 5 6  7 8 9  R: go : c 4 0 8  R: stay : * : * 1  R: * : b : b -2 "
    arm = read(tmp_path, f"{MDP}start: b\n{transitions}{rewards} R: stay : c : c : * 3")
    assert arm == arm.replace(signals="observed")
    assert (arm.rewards.tolist(), arm.belief[1]) == ([[2, 2, 7], [1, -2, 3]], 1)


def test_a_colon_may_stand_before_a_number(tmp_path):
    entries = "T: go : a : a{0} 0 T: go : a : b{0} 1 O: go : a : *{0} 0.5 R: go : a : b : x{0} 4"
    plain, with_colons = (read(tmp_path, HEAD + BODY + entries.format(c)) for c in ("", " :"))
    assert (with_colons, plain.rewards[0, 0]) == (plain, 2)


def test_rounded_rows_are_read_as_in_python(tmp_path):
    row, third = [0.17, 0.41, 0.41], [0.333] * 3
    text = f"{HEAD}start: 0.17 0.41 0.41\n{BODY}T: go : * 0.17 0.41 0.41 T: stay : * .333 .333 .333"
    with pytest.warns(
        UserWarning, match=r"m.pomdp: line 6: start sums to 0.99 \(and 6 more"
    ) as caught:
        arm = read(tmp_path, text)
    with pytest.warns(UserWarning, match="rescaled"):
        assert arm == arm.replace(transitions=[[row] * 3, [third] * 3], belief=row)
    assert len(caught) == 1


def test_names_in_any_script(tmp_path):
    arm = read(tmp_path, HEAD.replace("a b c", "好 плохо R") + BODY + "R: * : плохо : * : * 2")
    assert (arm.state_names, arm.rewards[0].tolist()) == (("好", "плохо", "R"), [0, 2, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            HEAD + BODY + "T: go : b\n0.333 0.333 0.331",
            "line 9: the T row of action go, state b.*rounding",
        ),
        (
            HEAD + BODY + "O: stay\n1 0\n1 1\n0 1",
            "line 10: the O row of action stay, state b sums to 2",
        ),
        (HEAD + "O: * uniform", "the T row of action go, state a is never set"),
        (HEAD + BODY + "T: goo : a : a 1", "line 8: unknown action 'goo': did you mean 'go'"),
        (HEAD + BODY + "T: go : 3 : a 1", "line 8: state '3' is not from 0 to 2"),
        (HEAD + BODY + "T: go : a 1 0", "line 8: expected 3 numbers.*the end of the file"),
        (HEAD + BODY + "T: go : a 1 0 0 0", "line 8: 0 is one number too many"),
        (HEAD + BODY + "T: go : a 0,5 0,5 0", "line 8.*with a point"),
        (HEAD + BODY + "T: go : a 1.5 -0.5 0", "line 8.*cannot be negative"),
        (HEAD + BODY + "R: go : a : a : x nan", "line 8: expected a number"),
        (HEAD + BODY + "start: a", "line 8.*move it up"),
        (HEAD + "start exclude: a b c\n" + BODY, "line 6: start: leaves no state"),
        (HEAD + "start: 0 0 0\n" + BODY, "line 6: start: sums to 0"),
        (HEAD.replace("discount", "discont") + BODY, "line 1.*did you mean 'discount'"),
        (HEAD.replace("a b c", "a b a") + BODY, "line 3: two states are named 'a'"),
        (HEAD.replace("a b c", "é b c").encode("cp1252"), "line 3: a name is not UTF-8"),
        (HEAD.replace("a b c", "100000000") + BODY, "states is over the limit of 5,000"),
        (HEAD.replace("a b c", "2000").replace("go stay", "900"), "entries is over the limit"),
        (MDP + BODY, "line 6: an O entry needs the header 'observations:'"),
        (HEAD.replace("observations", "signals") + BODY, "did you mean 'observations'"),
        ("", "the headers end without 'discount:'"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_names_its_line(tmp_path, content, message):
    with pytest.raises(pg.PormabError, match=r"m\.pomdp: .*" + message):
        read(tmp_path, content)


def test_the_invalid_published_file_is_refused_with_all_its_lines():
    with pytest.raises(pg.PormabError, match=r"(?s)line 3.*'rewards'.*discount.*line 22.*1\.1"):
        pg.read_pomdp(published_pomdps() / "ejs7.pomdp")


@given(arm=arms())
def test_a_written_arm_keeps_its_value_under_either_timing(tmp_path_factory, arm):
    path = tmp_path_factory.mktemp("written") / "m.pomdp"
    pg.write_pomdp(arm, path, discount=0.9, price=0.3)
    (back,) = pg.read_pomdp(path).arms
    expected = tree_value(arm, arm.belief, 0.9, [0.3] * 3)
    assert tree_value(back, back.belief, 0.9, [0] * 3) == pytest.approx(expected, abs=1e-12)


def test_written_files_keep_to_what_other_solvers_read(tmp_path):
    arm = (
        pg.read_pomdp(VALVE)
        .arms[0]
        .replace(rewards=[[1e-20, 1e20], [1 / 3, -2]], belief=[0, 1], state_names=["start", "T"])
    )
    pg.write_pomdp(arm, tmp_path / "m.pomdp", 0.95)
    text = (tmp_path / "m.pomdp").read_text()
    assert not re.search(r"\de|\s\.\d", text)
    assert {"states: 2", "actions: wait clean", "start: 0.0 1.0"} <= set(text.splitlines())
    assert pg.read_pomdp(tmp_path / "m.pomdp").arms[0].fingerprint == arm.fingerprint


@pytest.mark.filterwarnings("ignore:.*rescaled")
@pytest.mark.parametrize("is_mdp", [False, True])
@pytest.mark.parametrize("trials", [300, pytest.param(4000, marks=pytest.mark.slow)])
def test_fuzzing_ends_in_a_problem_or_our_error(tmp_path, is_mdp, trials):
    mdp = MDP + "T: * uniform R: go 1 2 3 4 5 6 7 8 9 R: * : a 1 0 2 R: stay : b : * : * 1"
    sample = mdp.encode() if is_mdp else VALVE.read_bytes()
    rng, outcomes = random.Random(0), set()
    for _ in range(trials):
        try:
            arm = read(tmp_path, mutated(sample, rng))
        except pg.PormabError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert np.allclose(arm.signals.sum(axis=2), 1)
    assert outcomes == {"refused", "read"}
