"""Every row and column of a log is used, or named in a note."""

from pathlib import Path

import pandas as pd
import pytest

import pormab_gym as pg

SAMPLES = Path(__file__).parents[2] / "data" / "ordinary-logs"
HEADER = "arm,step,action,signal\n"


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "log.csv").write_bytes(text.encode())
        return pg.read_log(tmp_path / "log.csv", **options)

    return run


def histories(log):
    """For each unit, its entries as `step action signal`."""
    entries, texts = log.entries, {unit: [] for unit in log.units}
    for entry, unit in enumerate(entries.units):
        labels = [column.labels[column.codes[entry]] for column in entries[2:4]]
        texts[log.units[unit]].append(" ".join([str(entries.steps[entry]), *labels]).strip())
    return texts


def test_rows_that_are_exactly_equal_count_once():
    log = pg.read_log(SAMPLES / "exact-duplicate.csv")
    assert (histories(log), log.notes) == ({"A": ["0 call good", "1 call bad"]}, ())


def test_two_contacts_in_a_step_need_a_rule():
    with pytest.raises(pg.PormabError, match=r"--repeats first, last or dearest \(repeats= in"):
        pg.read_log(SAMPLES / "two-contacts.csv", every="week")
    log = pg.read_log(SAMPLES / "two-contacts.csv", every="week", repeats="last")
    assert histories(log) == {"A": ["0 call good", "1 call bad"]}
    assert log.notes == (
        "2 rows share their unit and step with another, starting at row 2. "
        "Each such step keeps the last.",
    )


@pytest.mark.parametrize(
    ("repeats", "kept"),
    [
        ("first", ["0 call a"]),
        ("last", ["0 call c"]),
        ("dearest", ["0 call a", "0 none b", "0 visit d", "0 call c"]),
    ],
)
def test_repeats_go_by_time_and_then_by_row(read, repeats, kept):
    rows = ["3,call,c", "3,visit,d", "3,call,c", "1,call,a", "1,none,b"]
    log = read(HEADER + "".join(f"A,{row}\n" for row in rows), every=7, repeats=repeats)
    assert histories(log) == {"A": kept}


def test_equal_contacts_on_different_days_are_not_one_row(read):
    with pytest.raises(pg.PormabError, match="row 3: arm 'A' has step 1 again, after row 2"):
        read(HEADER + "A,1,call,good\nA,2,call,good\n", every=7)


def test_blank_last_steps_are_expected_in_a_log_of_events(read):
    assert read(HEADER + "A,1,call,good\nA,9,,\n", default_signal="nothing").n_steps == 9


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "wide-baseline",
            {
                "A": ["0  call: good", "1  call: bad", "2  call: bad"],
                "B": ["0  call: bad", "1  call: good", "2  call: good"],
            },
        ),
        ("wide-baseline-pairs", {"A": ["0 call good", "1 call bad", "2 call good"]}),
        ("wide-dash-row", {"A": ["0 call good", "1 call bad"]}),
        ("redcap-repeating", {"1": ["0 call good", "1 call bad"]}),
    ],
)
def test_the_rows_of_ordinary_logs(name, expected):
    assert histories(pg.read_log(SAMPLES / f"{name}.csv")) == expected


def test_a_baseline_needs_no_column_of_actions(read):
    log = read("arm,signal_baseline,action_1,signal_1\nA,good,call,bad\n")
    assert histories(log) == {"A": ["0  good", "1 call bad"]}


@pytest.mark.parametrize(
    ("headings", "first"),
    [
        ("signal_-1,signal_0,signal_1", "-1"),
        ("signal (-1),signal (0),signal (1)", "-1"),
        ("signal-1,signal+0,signal+1", "-1"),
        ("signal\u22121,signal0,signal1", "-1"),
        ("Week -1,Week 0,Week 1", "-1"),
        ("signal_week_1_arm_1,signal_week_2_arm_1,signal_week_3_arm_1", "1"),
    ],
)
def test_signs_in_headings(read, headings, first):
    log = read(f"arm,{headings}\nA,a,b,c\n")
    assert (histories(log), log.calendar.label(0)) == ({"A": ["0  a", "1  b", "2  c"]}, first)


def test_a_hyphen_in_headings_is_a_separator(read):
    log = read("arm,signal-1,signal-2\nA,a,b\n")
    assert histories(log) == {"A": ["0  a", "1  b"]}
    assert log.notes == ("The hyphen in 'signal-1' is read as a separator, not as a minus.",)
    with pytest.warns(UserWarning, match="column 2: the hyphen in 'signal-2' is read as a sep"):
        read("arm,signal-2,signal0,signal1\nA,a,b,c\n")


def test_fractions_in_headings(read):
    text = "arm,signal_0,signal_.5,signal_1\nA,a,b,c\n"
    with pytest.raises(pg.PormabError, match=r"column 3: step '\.5' is not a whole number"):
        read(text)
    assert histories(read(text, every=0.5)) == {"A": ["0  a", "1  b", "2  c"]}


@pytest.mark.parametrize(
    ("text", "heading"),
    [
        ("arm,Screening,Year 1,Year 2\nA,good,bad,good\n", "Screening"),
        ("arm,action_1,signal_1,action_end,signal_end\nA,call,good,,\n", "action_end"),
        ("arm,Year 1,Midway,Year 2\nA,0,1,1\n", "Midway"),
    ],
)
def test_an_unused_column_that_looks_like_a_period_warns(read, tmp_path, text, heading):
    message = f"column '{heading}' is left out, though it looks like a period"
    with pytest.warns(UserWarning, match=message):
        read(text)
    with pytest.warns(UserWarning, match=message):
        pg.read_log(pd.read_csv(tmp_path / "log.csv"))


def test_other_unused_columns_are_only_named(read):
    log = read("arm,sex,town,Year 1,Year 2\nA,1,Leeds,0,1\n")
    assert log.notes == ("2 columns are not used: 'sex', 'town'.",)


def test_titles_columns_and_rows_that_are_not_used_are_named(read):
    header = "arm,step,,action,signal,comment,\n"
    log = read(f"Clinic log,,\n\n{header}A,1,x,call,good,,\n{header}---,---,,---,---,,\nA,,,,-,,\n")
    assert histories(log) == {"A": ["0 call good"]}
    assert log.notes == (
        "The text above the header is not used: 'Clinic log'.",
        "1 column is not used: 'comment'.",
        "Column 3 has no heading, and is not used.",
        "Row 5 repeats the header, and is skipped.",
        "Row 6 (and 1 more) has no step, action or signal, and is skipped.",
    )


def test_joined_files_need_the_same_periods(read):
    assert read("arm,1,2\nA,a,b\narm,1,2\nB,a,b\n").units == ("A", "B")
    with pytest.raises(pg.PormabError, match="row 3 looks like a header with other periods"):
        read("arm,1,2\nA,a,b\narm,1,3\nB,a,b\n")


def test_a_skipped_row_still_names_its_group(read):
    log = read("arm,step,action,signal,group\nA,,,,north\nA,1,call,good,\n")
    assert log.to_frame().group.tolist() == ["north"]


def test_a_unit_with_only_skipped_rows_warns(read):
    with pytest.warns(UserWarning, match="row 3: arm 'B' has no row with a step, and is left out"):
        assert read(HEADER + "A,1,call,good\nB,,,\n").units == ("A",)


def test_a_total_is_refused_as_one(read):
    with pytest.raises(pg.PormabError, match="row 4: arm 'Total' looks like a sum"):
        pg.read_log(SAMPLES / "total-row.csv")
    with pytest.raises(pg.PormabError, match="row 3: 'Total' looks like a sum"):
        read(HEADER + "A,1,call,good\n,Total,1,\n")


@pytest.mark.parametrize("unit", ["#REF!", "#N/A", "#DIV/0!", "#NAME?", "#WERT!", "NaN", "nan"])
def test_a_failed_formula_is_no_id(read, unit):
    with pytest.raises(pg.PormabError, match=r"row 3: arm .* is a failed formula or a missing"):
        read(HEADER + f"Nan,1,call,good\n{unit},1,call,good\n")


@pytest.mark.parametrize("unit", ["NA", "None", "-", "---"])
def test_an_id_that_may_be_missing_warns(read, unit):
    with pytest.warns(UserWarning, match=f"row 3: arm '{unit}' looks like a missing ID"):
        assert unit in read(HEADER + f"#12,1,call,good\n{unit},1,call,good\n").units


def test_a_single_nul_is_removed_and_a_run_of_them_is_damage(read):
    with pytest.warns(UserWarning, match="line 2 has a NUL character, which was removed"):
        assert histories(pg.read_log(SAMPLES / "nul.csv")) == {"A": ["0 call good", "1 call bad"]}
    lines = "".join(f"unit {unit},1,call,good\n" for unit in range(60_000))
    with pytest.raises(pg.PormabError, match="line 60,002 has several NUL characters"):
        read(HEADER + lines + "A,1,\0\0\0,good\n")


@pytest.mark.parametrize(
    ("written", "label"),
    [("good_x000D_", "good"), ("very\u202fgood", "very good"), ("'\uff1dgood", "\uff1dgood")],
)
def test_labels_lose_what_programs_added(read, written, label):
    assert histories(read(HEADER + f"A,1,call,{written}\n")) == {"A": [f"0 call {label}"]}


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_are_text(dtype):
    actions = pd.Series([True, False], dtype=dtype)
    frame = pd.DataFrame({"arm": "A", "step": [1, 2], "action": actions, "signal": "good"})
    assert histories(pg.read_log(frame)) == {"A": ["0 true good", "1 false good"]}


def test_a_column_of_arrow_lists_gets_our_error(monkeypatch):
    def factorize(_):
        raise NotImplementedError  # the base of what Arrow raises for a list

    monkeypatch.setattr(pd.Series, "factorize", factorize)
    with pytest.raises(pg.PormabError, match="column 'arm' holds lists"):
        pg.read_log(pd.DataFrame({"arm": [[1]], "step": 1, "action": 0, "signal": 0}))
