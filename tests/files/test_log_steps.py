"""How a log's labels become steps, and in which of them a user's `today` falls."""

import datetime

import numpy as np
import pandas as pd
import pytest

import pormab_gym as pg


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
    ],
)
def test_the_step_of_today(labels, options, today, step):
    assert log_of(labels, **options).step_of(today) == step


@pytest.mark.parametrize(
    ("labels", "today", "message"),
    [
        ([1, 2], "2026-01-05", "the log's steps are numbers"),
        (MONDAYS, "01/02/2026", "2026-02-01 or 2026-01-02"),
        (MONDAYS, 7, "not a date"),
    ],
)
def test_a_today_that_does_not_fit_the_log(labels, today, message):
    with pytest.raises(pg.PormabError, match=f"^today.*{message}"):
        log_of(labels).step_of(today)
