"""The rule for all output, as Python calls keep it."""

import errno
import functools
import os
import stat
import time
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import pormab_gym as pg
from pormab_gym._util import disk
from pormab_gym._util.text import escape_formula
from pormab_gym.files.output import is_foreign
from pormab_gym.files.problem_file import FITTED_PROBLEM

PROBLEM = pg.make_problem("PORMAB-v0", arms=4, types=1, horizon=3)
REAL_LOG = "arm,step,action,signal\n0,0,0,1\n0,1,1,0\n1,0,0,1\n1,1,0,1\n"
# A file of each kind. The name's stem says which call writes it.
OUTPUTS = [
    "plan.csv",
    "plan.xlsx",
    "log.csv",
    "log.xlsx",
    "episodes.csv",
    "episodes.xlsx",
    "problem.json",
    "arm.pomdp",
    "fit.png",
    pytest.param("fit.svg", marks=pytest.mark.slow),
    pytest.param("fit.pdf", marks=pytest.mark.slow),
]


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def writers(tmp_path_factory):
    log = tmp_path_factory.mktemp("source") / "log.csv"
    pg.evaluate(PROBLEM, "random", 5, log=log)
    two_groups = pg.make_problem("PORMAB-v0", arms=3, horizon=2)
    # Planning and fitting compile many kernels, so they wait until a test needs them.
    plan = functools.cache(lambda: pg.plan(PROBLEM, log))
    fit = functools.cache(lambda: pg.fit(log, PROBLEM, 1, starts=1))
    return {
        "plan": lambda path: plan().save(path),
        "log": lambda path: pg.evaluate(PROBLEM, "random", 1, log=path),
        "episodes": lambda path: pg.evaluate(two_groups, "random", 2, log=path),
        "problem": PROBLEM.save,
        "arm": lambda path: pg.write_pomdp(PROBLEM.arms[0], path, 0.9, price=3),
        "fit": lambda path: fit().plot(path),
    }


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def assert_kept(write, name):
    path = Path(name)
    before = path.read_bytes()
    backup = f"{path.stem}.old{path.suffix}"
    with pytest.warns(UserWarning, match=f"{name} was not an earlier .* kept as {backup}"):
        write(name)
    assert Path(backup).read_bytes() == before != path.read_bytes()


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_users_file_is_kept_and_our_own_is_replaced(writers, name):
    write = writers[Path(name).stem]
    Path(name).write_text(REAL_LOG)
    assert_kept(write, name)
    write(name)
    assert len(contents()) == 2


@pytest.mark.parametrize(
    "content", [b"PK\x03\x04 cut off", b"\xff\xfe\0", b"\n", b"x" * 200_000], ids=len
)
@pytest.mark.parametrize("name", ["plan.xlsx", "log.csv", "problem.json"])
def test_a_file_that_cannot_be_understood_is_kept(writers, name, content):
    Path(name).write_bytes(content)
    assert_kept(writers[Path(name).stem], name)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(("first", "second"), [("plan", "log"), ("log", "plan")])
def test_our_output_of_another_kind_is_kept(writers, name, first, second):
    writers[first](name)
    assert_kept(writers[second], name)


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("plan.csv", lambda text: text.replace("\n", ",done\n")),
        ("plan.csv", lambda text: text.rstrip() + ",a note under no heading\n"),
        ("log.csv", lambda text: text.replace('"', "")),
        ("log.csv", lambda text: text.replace("\n3,", "\n17,")),
        ("log.csv", lambda text: text + '3,3,"0","1"\n'),
        ("log.csv", lambda text: text.rpartition(",")[0] + ',""\n'),
        ("log.csv", lambda text: text.partition("\n")[0]),
        ("episodes.csv", lambda text: text.replace("e1-a0", "Ada")),
        ("problem.json", lambda text: text.replace('"budget"', '/* agreed */ "budget"')),
        ("problem.json", lambda text: text.replace("0.95,", "0.90,")),
        ("arm.pomdp", lambda text: text + "# checked\n"),
    ],
)
def test_an_output_that_somebody_has_added_to_is_theirs(writers, name, edit):
    write = writers[Path(name).stem]
    write(name)
    Path(name).write_text(edit(Path(name).read_text()))
    assert_kept(write, name)


@pytest.mark.parametrize(
    "edit", [lambda book: book.create_sheet("notes"), lambda book: book.active.cell(2, 20, "rang")]
)
def test_so_is_a_workbook(writers, edit):
    writers["plan"]("plan.xlsx")
    book = openpyxl.load_workbook("plan.xlsx")
    edit(book)
    book.save("plan.xlsx")
    assert_kept(writers["plan"], "plan.xlsx")


def test_a_real_log_in_a_workbook_is_not_taken_for_a_simulated_one(writers):
    Path("real.csv").write_text(REAL_LOG)
    pd.read_csv("real.csv", dtype={"action": str, "signal": str}).to_excel("log.xlsx", index=False)
    assert_kept(writers["log"], "log.xlsx")


@pytest.mark.slow
def test_a_paper_that_includes_our_picture_is_kept(writers):
    writers["fit"]("figure.pdf")
    Path("paper.pdf").write_bytes(
        b"%PDF-1.5\n%\xd0\xd4\xc5\xd8\n" + Path("figure.pdf").read_bytes()
    )
    assert_kept(writers["fit"], "paper.pdf")


@pytest.mark.parametrize("name", ["plan.csv", "log.csv", "problem.json", "arm.pomdp"])
def test_windows_line_ends_leave_an_output_ours(writers, name):
    writers[Path(name).stem](name)
    Path(name).write_bytes(Path(name).read_bytes().replace(b"\n", b"\r\n"))
    writers[Path(name).stem](name)
    assert list(contents()) == [name]


def test_a_plan_with_other_states_groups_and_rough_gains_is_a_plan(writers):
    Path("plan.csv").write_text(
        "\ufeffarm,action,cost,gain,rough,p(é),group\n7,a,1,2,,1,x\n", "utf-8"
    )
    writers["plan"]("plan.csv")
    assert list(contents()) == ["plan.csv"]


def test_a_kept_file_is_never_replaced_and_stays_private():
    for text in ("first", "second", "third"):
        Path("p.json").write_text(text)
        Path("p.json").chmod(0o640)
        with pytest.warns(UserWarning, match="kept as"):
            PROBLEM.save("p.json")
    backups = {"p.old.json": b"first", "p.old2.json": b"second", "p.old3.json": b"third"}
    assert contents().items() > backups.items()
    assert stat.S_IMODE(Path("p.old.json").stat().st_mode) == 0o640


def test_the_file_behind_a_link_is_kept(writers):
    Path("real.csv").write_text(REAL_LOG)
    Path("link.csv").symlink_to("real.csv")
    assert_kept(writers["plan"], "link.csv")
    assert Path("link.csv").is_symlink()


def test_empty_files_and_devices_are_written(writers):
    Path("plan.csv").touch()
    writers["plan"]("plan.csv")
    writers["plan"](os.devnull)
    assert list(contents()) == ["plan.csv"]


def test_a_plan_never_replaces_its_log_even_after_a_change_of_directory(writers, monkeypatch):
    writers["log"]("log.csv")
    log = pg.read_log("log.csv")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    with pytest.raises(pg.PormabError, match="an input, which is never overwritten"):
        pg.plan(PROBLEM, log).save("../log.csv")


def test_a_plan_from_a_data_frame_has_no_log_to_protect(writers):
    writers["log"]("log.csv")
    assert_kept(pg.plan(PROBLEM, pd.read_csv("log.csv")).save, "log.csv")


@pytest.mark.parametrize("sign", "\uff1d\uff0b\uff0d\uff20")
def test_full_width_signs_start_no_formula(sign):
    assert escape_formula(f"\u3000{sign}1+1") == f"'\u3000{sign}1+1"


@pytest.fixture
def refuse_renames(monkeypatch):
    """Makes the next so many renames fail as on Windows, and returns the pauses that are taken."""

    def refuse(count):
        pauses, replace, attempts = [], os.replace, iter(range(count))

        def refusing_replace(source, target):
            if next(attempts, None) is not None:
                raise PermissionError(errno.EACCES, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing_replace)
        monkeypatch.setattr(time, "sleep", pauses.append)
        return pauses

    return refuse


def test_a_virus_scanner_is_waited_for(refuse_renames):
    pauses = refuse_renames(3)
    PROBLEM.save("p.json")
    assert (len(pauses), list(contents())) == (3, ["p.json"])


def test_a_file_that_stays_open_is_named_and_nothing_changes(writers, refuse_renames):
    Path("today.csv").write_text(REAL_LOG)
    pauses = refuse_renames(1000)
    with pytest.raises(pg.PormabError, match=r"today\.csv: cannot be replaced.*Excel.*close it"):
        writers["plan"]("today.csv")
    assert 1 < sum(pauses) < 2
    assert contents() == {"today.csv": REAL_LOG.encode()}


def test_probing_makes_the_folder_and_leaves_it_empty():
    disk.probe_folder(Path("a/b"))
    assert list(Path("a/b").iterdir()) == []


def test_a_forbidden_folder_is_probed_once(monkeypatch):
    attempts = []

    def forbidden(path, *_):
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", forbidden)
        with pytest.raises(PermissionError):
            disk.probe_folder(Path())
    assert len(attempts) == 1


@pytest.mark.parametrize(
    ("name", "is_fit"), [("fitted kitchens", False), ("kitchens, fitted to steps of a week", True)]
)
def test_a_problem_is_not_taken_for_a_fit_because_of_a_word_in_its_name(name, is_fit):
    PROBLEM.replace(name=name).save("model.json")
    assert is_foreign("model.json", FITTED_PROBLEM) != is_fit
