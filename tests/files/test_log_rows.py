"""Every row and column of a log is used, or named in a note."""

from pathlib import Path

import pytest

import pormab_gym as pg

SAMPLES = Path(__file__).parents[1] / "data" / "ordinary-logs"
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
