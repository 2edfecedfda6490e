from pathlib import Path

import pandas as pd
import pytest

import pormab_gym as pg

SCENARIO = "PORMAB-v0,arms=30,types=1"


@pytest.fixture
def files(pormab):
    assert pormab("simulate", SCENARIO, "--steps", 8, "--out", "log.csv")[0] == 0
    assert pormab("export", SCENARIO + ",horizon=10", "--out", "guess.json")[0] == 0


@pytest.mark.usefixtures("files")
def test_from_a_log_to_a_plan(pormab):
    fit = "fit", "log.csv", "--guess", "guess.json", "--kinds", 2, "--out", "fitted.json"
    status, out, err = pormab(*fit, "--table", "chances.xlsx")
    wanted = pg.fit("log.csv", pg.load_problem("guess.json"), 2)
    assert (status, err) == (0, "")
    assert str(wanted) in out
    assert pg.load_problem("fitted.json").arms == wanted.problem.arms
    assert pd.read_excel("chances.xlsx").chance.tolist() == pytest.approx(
        wanted.to_frame().chance.tolist()
    )
    assert Path("fitted.png").read_bytes().startswith(b"\x89PNG")
    Path("log.csv").write_text(
        Path("log.csv").read_text().replace('"arm"', "Who") + "\x1b[2J,7,0,\n"
    )
    options = "--column", "arm=who", "--budget", 5, "--leave-out", 3, "--require", "\x1b[2J=2"
    status, out, err = pormab("plan", "fitted.json", "log.csv", "--out", "today.csv", *options)
    today = pd.read_csv("today.csv", dtype={"arm": str})
    assert (status, err, len(today), today.cost.sum()) == (0, "", 30, 5)
    assert "Plan for step 8" in out
    assert "\x1b" not in out + Path("today.csv").read_text()
    assert "3" not in today.arm.tolist()


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plan guess.json log.csv --out log.csv", "an input, which is never overwritten"),
        ("plan guess.json log.csv --out link.csv", "an input"),
        ("fit log.csv --guess guess.json,budget=2 --out ./guess.json", "an input"),
        ("fit log.csv --guess guess.json --table log.csv", "an input"),
        ("fit log.csv --guess guess.json --out a.csv", "--out is a problem file"),
        ("fit log.csv --guess guess.json --out a.json --plot a.gif", "unknown file ending"),
        ("simulate guess.json --out log.csv", "log.csv exists"),
        ("simulate guess.json --out new.csv --episodes 1000000", "over the limit"),
        ("plan log.csv guess.json", "the problem comes first"),
        ("plan guess.json log.csv --out today.ods", "unknown file ending"),
        ("plan guess.json log.csv --require 3", "write it as in --require 007=visit"),
        ("plan guess.json log.csv --column unit=arm", "unknown column 'unit'"),
        ("plan guess.json none.csv", "none.csv: cannot be read"),
    ],
)
def test_faults_change_no_file(pormab, command, message):
    Path("link.csv").symlink_to("log.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, err = pormab(*command.split())
    assert (status, message in err) == (2, True), err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
