"""How a log's labels become steps, and in which of them a user's `today` falls."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg

SAMPLES = Path(__file__).parents[2] / "data" / "ordinary-logs"


def log_of(labels, **options):
    frame = pd.DataFrame({"arm": "a", "step": labels, "action": "call", "signal": "low"})
    return pg.read_log(frame, **options)


MONDAYS = ["2026-01-05", "2026-01-12", "2026-01-19"]


@pytest.mark.parametrize(
    ("labels", "options", "today", "step"),
    [
        ([3, 4, 5], {}, 7, 4),
        ([3, 4, 5], {}, np.float64(1), -2),
        ([0, 7, 14], {"every": 7}, "20", 2),
        (["Week 3", "Week 4"], {}, "Week 7", 4),
        (["Week 3", "Week 4"], {}, 7, 4),
        (MONDAYS, {}, "2026-02-01", 3),
        (MONDAYS, {}, "2026-01-04", -1),
        (MONDAYS, {}, datetime.date(2026, 1, 26), 3),
        (MONDAYS, {}, datetime.datetime(2026, 1, 25, 23, 59, 59, 5), 2),
        (MONDAYS, {}, pd.Timestamp("2026-01-26 00:30+03:00"), 3),
        (MONDAYS, {}, np.datetime64("2026-01-26T08:00:00.000000000"), 3),
        (["2026-01", "2026-02"], {}, "2026-04-30", 3),
        (["05/01/2026", "12/01/2026"], {"date_format": "%d/%m/%Y"}, "02/03/2026", 8),
        (["05/01/2026", "12/01/2026"], {"date_format": "%d/%m/%Y"}, "2026-03-02", 8),
        (["2026-05-01", "2026-12-01"], {"date_format": "%Y-%d-%m"}, datetime.date(2026, 3, 2), 8),
        (["Week -1", "Week 0"], {}, "Week -3", -2),
        (["week-1", "week-2"], {}, "week-7", 6),
        (["t-1", "t+0"], {}, "t-2", -1),
        (["998", "999"], {}, "1,001", 3),
        ([0.02, 0.51], {"every": 0.5}, 1.45, 3),
        (["2024SunW1", "2024SunW2"], {"every": "week"}, "2024-01-14", 2),
        (["2024SunW1", "2024SunW2"], {}, "2024-01-13", 1),
        (["2026SunW1", "2026SunW2"], {}, "2026-W03", 2),
        (["2025-51", "2025-52"], {"date_format": "%Y-%W"}, "2026-02", 3),
    ],
)
def test_the_step_of_today(labels, options, today, step):
    assert log_of(labels, **options).step_of(today) == step


@pytest.mark.parametrize(
    ("labels", "today", "message"),
    [
        ([1, 2], "2026-01-05", "the log's steps are numbers"),
        (MONDAYS, "01/02/2026", "may be more than one date"),
        (MONDAYS, 7, "not a date"),
        (["Week 1", "Week 2"], "Day 7", "such as 'week 1'"),
        (["2026-01-05"], "2026-01-12", "does not show how long a step is"),
    ],
)
def test_a_today_that_does_not_fit_the_log(labels, today, message):
    with pytest.raises(pg.PormabError, match=f"^today.*{message}"):
        log_of(labels).step_of(today)


def step_labels(log):
    return [log.calendar.label(step) for step in log.entries.steps]


@pytest.mark.parametrize(
    ("name", "options", "labels"),
    [
        ("negative-week", {}, "-2 0 1 3"),
        ("negative-day", {}, "-1 0 1"),
        ("decimal-years", {"every": 1}, "0 1 2 0 1 2"),
        ("decimal-years-long", {"every": 1}, "0 1 2"),
        ("redcap-events", {}, "1 2 3"),
        ("pandas-weeks", {}, "2026-01-05 2026-01-12"),
        ("dhis2-sunday", {}, "2023-12-31 2024-01-07 2024-01-14"),
        ("dhis2-sunday", {"every": "week"}, "2023-12-31 2024-01-07 2024-01-14"),
        ("year-week", {"date_format": "%Y-%W"}, "2025-12-22 2025-12-29 2026-01-05"),
        ("year-week", {"date_format": "%Y-%U"}, "2025-12-21 2025-12-28 2026-01-04"),
        ("year-week", {"date_format": "%G-%V"}, "2025-12-15 2025-12-22 2025-12-29"),
        (
            "offset",
            {"every": "week", "date_format": "%d/%m/%Y %H:%M %z"},
            "2026-01-05 2026-01-12 2026-01-19",
        ),
    ],
)
def test_the_steps_of_ordinary_logs(name, options, labels):
    assert step_labels(pg.read_log(SAMPLES / f"{name}.csv", **options)) == labels.split()


@pytest.mark.parametrize(
    ("labels", "options", "read_as", "note"),
    [
        (["Week \u22122", "Week \u20131", "Week 0"], {}, "-2 -1 0", None),
        (["week_-1", "week_0"], {}, "-1 0", None),
        (["t-1", "t+0", "t+1"], {}, "-1 0 1", None),
        (["week-1", "week-2"], {}, "1 2", "The hyphen in 'week-1' is read as a separator"),
        (["Week - 1", "Week - 2"], {}, "1 2", "is read as a separator"),
        (["week_1_arm_2", "week_2_arm_2"], {}, "1 2", "such as 'week_1_arm_2' is not used"),
        (["999", "1,000", "1,001"], {}, "999 1000 1001", "'1,000' is read as 1000"),
        (["Day 999", "Day 1,000"], {}, "999 1000", "'Day 1,000' is read as 1000"),
        (["1.001", "1.002", "1.004"], {}, "1001 1002 1004", "'1.001' is read as 1001"),
        (["1,092", "1,456"], {"every": 364}, "1092 1456", "'1,092' is read as 1092"),
        (["0", ".5", "1"], {"every": 0.5}, "0 0.5 1", "nearest step"),
        (["0.1", "0.2", "0.3"], {"every": "0.1"}, "0.1 0.2 0.3", "nearest step"),
        (["0.997", "2.031"], {"every": 1}, "1 2", "'2.031', which counts for 2"),
        (["2019.125", "2019.375"], {"every": 0.25}, "2019.125 2019.375", "nearest step"),
        (["Baseline", "Week 1", "Week 2"], {}, "0 1 2", "'Baseline' is read as step 0"),
        (["baseline", "Month 3", "Month 6"], {"every": 3}, "0 3 6", "read as step 0"),
        (["Baseline", "Week 2", "Week 6"], {"every": 4}, "-2 2 6", "read as step -2"),
        (["Baseline", "Week 0", "Week 1"], {}, "-1 0 1", "read as step -1"),
        (["Baseline", "2019", "2020"], {}, "2018 2019 2020", "read as step 2018"),
        (["Baseline", "2026-01", "2026-02"], {}, "2025-12 2026-01 2026-02", "step 2025-12"),
        (["2026-01-05 9:00\u202fAM", "2026-01-06 9:00\u202fAM"], {}, "2026-01-05 2026-01-06", None),
        (pd.period_range("2026-01-05", periods=2, freq="W"), {}, "2026-01-05 2026-01-12", "range"),
        (
            ["Jan 05 00:30 +0300 2026", "Jan 11 23:30 -0500 2026"],
            {"date_format": "%b %d %H:%M %z %Y", "every": "day"},
            "2026-01-05 2026-01-11",
            None,
        ),
        (["2026-00", "2026-01"], {"date_format": "%Y-%W"}, "2025-12-29 2026-01-05", None),
    ],
)
def test_every_sign_and_digit_is_used_or_named(labels, options, read_as, note):
    log = log_of(labels, **options)
    assert step_labels(log) == read_as.split()
    assert note in " ".join(log.notes) if note else not log.notes


@pytest.mark.parametrize(
    ("labels", "read_as"),
    [
        (["2026.01", "2026.02", "2026.10"], "2026-01 2026-02 2026-10"),
        (["01.2026", "02.2026"], "2026-01 2026-02"),
        (["1.000", "2.000"], "1 2"),
        (["Week.1", "Week.2"], "1 2"),
    ],
)
def test_a_point_need_not_start_a_fraction(labels, read_as):
    options = {"every": "month"} if "-" in read_as else {}
    assert step_labels(log_of(labels, **options)) == read_as.split()


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (
            ["0.000", "1.016", "2.012"],
            {},
            r"'1.016' is not a whole number.* fraction \.016.*--every",
        ),
        (["1.016", "1.020", "2.012", "2.015", "3.001"], {}, r"fraction \.016"),
        (["0", "1.0312457", "1.9876543"], {}, r"fraction \.0312457"),
        (["2019.125", "2019.375"], {}, r"fraction \.125"),
        (["2019.5", "2019.75", "2020"], {}, r"fraction \.75"),
        (["1", "2", ".5"], {}, r"'\.5' is not a whole number"),
        (["Week 1", "Week .5"], {}, r"fraction \.5"),
        (["1", "2", "- 3"], {}, "'- 3' is not a whole number"),
        (["2025-51", "2026-01"], {}, "looks like a year and a week; write it as 2025-W51"),
        (["2023-W52", "2023-W53"], {}, "2023 has no week 53"),
        (["2025-52", "2025-53"], {"date_format": "%Y-%W"}, "'2025-53' does not fit"),
        (["Baseline", "2026-01-05"], {}, "how long before it the baseline was"),
    ],
)
def test_steps_are_refused_for_their_real_cause(labels, options, message):
    with pytest.raises(pg.PormabError, match=message):
        log_of(labels, **options)


@pytest.mark.parametrize(
    ("labels", "options", "read_as", "message"),
    [
        (["week-1", "week 2"], {}, "1 2", "read as a separator, though 'week 2' has none"),
        (["Week -1", "Week -2"], {}, "-2 -1", "all the others are read as negative"),
        (["0", "1,016", "2,012"], {"every": 1}, "0 1 2", "'1,016' is read as 1.016"),
        (["2026.09", "2026.1"], {"every": "month"}, "2026-01 2026-09", "if it is October"),
        (["2025.4", "2026.1"], {"every": "month"}, "2025-04 2026-01", "if it is a quarter"),
    ],
)
def test_a_reading_that_may_be_wrong_warns(labels, options, read_as, message):
    with pytest.warns(UserWarning, match=message):
        assert step_labels(log_of(labels, **options)) == read_as.split()


def test_a_week_53_that_iso_lacks_means_weeks_from_sunday():
    with pytest.warns(UserWarning, match="row 3: step '2025-W53' is no ISO week"):
        log = pg.read_log(SAMPLES / "epi-week-53.csv")
    assert step_labels(log) == ["2025-12-21", "2025-12-28", "2026-01-04"]
    assert log.step_of("2026-W02") == 3


@pytest.mark.parametrize(
    "numbers",
    [
        [*range(27, 53), *range(1, 27)],
        [*range(1, 21), *range(27, 53)],
        [10, 11, 12, 1, 2],
        [*range(200, 366), *range(1, 200)],
        [*range(1, 13), *range(1, 7)],
    ],
)
def test_numbers_that_may_wrap_round_the_year_warn(numbers):
    with pytest.warns(UserWarning, match="may wrap round the end of a year"):
        log_of(numbers, repeats="last")


def test_the_row_at_which_weeks_wrap_is_named():
    with pytest.warns(UserWarning, match="row 28: the steps may wrap"):
        pg.read_log(SAMPLES / "week-wraps.csv")


@pytest.mark.parametrize(
    "numbers",
    [
        range(1, 53),
        range(52, 0, -1),
        sorted(range(1, 13), key=str),
        [10, 11, 12, *range(2, 10), 0],
        [1, 3, 6, 12],
        [*range(1, 53, 2), *range(2, 53, 2)],
        [*map(str, range(1, 13)), "Baseline"],
    ],
)
def test_other_orders_of_rows_do_not_look_like_a_wrap(numbers):
    assert len(log_of(list(numbers)).entries.steps) == len(numbers)


@given(
    st.integers(-30, 30),
    st.sampled_from(["{}", "{:+}", "Week {}", "day_{}", "t{:+}", "{:.1f}", "{:.3f}", "{:.2e}"]),
)
def test_signed_labels_read_back(first, form):
    numbers = list(range(first, max(first, 0) + 3))
    log = log_of([form.format(number) for number in numbers])
    assert step_labels(log) == list(map(str, numbers))
    assert [log.step_of(form.format(number)) for number in numbers] == list(range(len(numbers)))


@given(
    st.integers(-3, 3) | st.just(8076),
    st.sampled_from([0.25, 0.5, 1]),
    st.lists(st.floats(-0.09, 0.09), min_size=3, max_size=9),
    st.sampled_from(["{:.2f}", "{:.4f}", "{:.7f}"]),
)
def test_fractional_labels_count_for_the_nearest_step(first, every, delays, form):
    labels = [form.format(every * (first + step + delay)) for step, delay in enumerate(delays)]
    log = log_of(labels, every=every)
    assert log.entries.steps.tolist() == list(map(log.step_of, labels)) == list(range(len(labels)))
    assert log.to_frame().step.tolist() == pytest.approx(list(map(float, labels)), abs=every / 4)


@given(st.dates(datetime.date(1975, 1, 1), datetime.date(2060, 1, 1)), st.sampled_from("UVW"))
def test_weeks_by_format_hold_the_days_that_they_were_written_from(day, directive):
    form = "%G/%V" if directive == "V" else f"%Y/%{directive}"
    days = [day + datetime.timedelta(7 * step) for step in range(3)]
    log = log_of([day.strftime(form) for day in days], date_format=form)
    assert list(map(log.step_of, days)) == [0, 1, 2]
