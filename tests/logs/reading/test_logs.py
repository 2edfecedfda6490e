import codecs
import datetime
import random
import subprocess
import sys
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.files import limits
from pormab_gym.logs.reading.writer import write_table

from support import mutated

CLEAN = """\
arm,step,action,signal
007,1,call,low
007,2,None,
007,4,call,high
Zoë,2,None,
Zoë,3,call,low
"""
ROWS = [
    ("007", 0, "call", "low"),
    ("007", 1, "None", ""),
    ("007", 3, "call", "high"),
    ("Zoë", 1, "None", ""),
    ("Zoë", 2, "call", "low"),
]


def rows(log):
    entries = log.entries
    actions, signals = (
        [column.labels[code] for code in column.codes]
        for column in (entries.actions, entries.signals)
    )
    units = [log.units[unit] for unit in entries.units]
    return list(zip(units, entries.steps.tolist(), actions, signals, strict=True))


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return pg.read_log(path, **options)

    return run


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        page = book.create_sheet(name)
        for row in cells:
            page.append(row)
    book.save(path)
    return path


def with_steps(labels):
    return "arm;step;action;signal\n" + "".join(f"a;{label};call;low\n" for label in labels)


_LINES = CLEAN.splitlines()
SPELLINGS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "Windows": codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
    "old Mac": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.encode("utf-16"),
    "decomposed": CLEAN.replace("ë", "e\u0308"),
    "title": "Clinic log, 2026\n\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "upper case": CLEAN.replace("arm,step,action,signal", " ARM ,Step,ACTION,Signal"),
    "falling": "\n".join([_LINES[0], *_LINES[:0:-1]]),
    "more columns": "\n".join(f'"a, ""note""",{line},' for line in _LINES),
    "blank rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "joined files": "\n".join([*_LINES[:3], _LINES[0], *_LINES[3:]]),
    "guarded": CLEAN.replace("007", '="007"'),
    "by period": "arm,action_1,signal_1,action_2,signal_2,action_3,signal_3,action_4,signal_4\n"
    "007,call,low,None,,,,call,high\nZoë,,,None,,call,low,,\n",
    "two header rows": ",Week 4,,Week 3,,Week 2,,Week 1,\narm" + ",action,signal" * 4 + "\n"
    "007,call,high,,,None,,call,low\nZoë,,,call,low,None,,,\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_logs_as_people_keep_them(read, spelling):
    log = read(SPELLINGS[spelling])
    assert (rows(log), log.n_steps) == (ROWS, 4)


def test_other_encodings(read):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert rows(read(CLEAN.encode("cp1252"))) == ROWS
    assert read(CLEAN.replace("Zoë", "Зоя").encode("cp1251"), encoding="cp1251").units[1] == "Зоя"


def test_other_headings_and_one_action(read):
    log = read(
        "Who,When,Result\nb,1,low\n",
        columns={"arm": "who", "step": "When", "signal": "Result"},
        default_action="call",
    )
    assert (rows(log), log.default_action) == ([("b", 0, "", "low")], "call")


def test_a_workbook_keeps_what_its_cells_show(tmp_path):
    day = [datetime.datetime(2026, 1, 5) + datetime.timedelta(7 * step) for step in range(4)]
    cells = [[7 if arm == "007" else arm, day[step], *rest] for arm, step, *rest in ROWS]
    path = workbook(
        tmp_path / "log.xlsx", Notes=[["none"]], Log=[["Title"], _LINES[0].split(","), *cells]
    )
    book = openpyxl.load_workbook(path)
    for cell in book["Log"]["A"]:
        cell.number_format = "000"
    book.save(path)
    log = pg.read_log(path)
    assert rows(log) == ROWS
    assert str(log) == "2 units, 4 steps of a week from 2026-01-05 to 2026-01-26"


def test_two_sheets_with_logs_need_a_choice(tmp_path):
    header = _LINES[0].split(",")
    path = workbook(tmp_path / "log.xlsx", A=[header, ["a", 1, 0, 0]], B=[header, ["b", 1, 0, 0]])
    with pytest.raises(pg.PormabError, match="'A', 'B' each hold a log; choose one with --sheet"):
        pg.read_log(path)
    assert pg.read_log(path, sheet="B").units == ("b",)


def test_data_frames(read):
    frame = pd.DataFrame(ROWS, columns=["Arm", "step", "action", "signal"]).replace("", None)
    weekly = frame.assign(step=pd.Timestamp("2026-01-05") + pd.to_timedelta(7 * frame.step, "D"))
    wide = frame.pivot(index="Arm", columns="step", values=["action", "signal"])
    for source in (frame, weekly, frame.set_index(["Arm", "step"]), wide, read(CLEAN).to_frame()):
        assert rows(pg.read_log(source)) == ROWS
    numbers = pd.DataFrame({"arm": [1, 1], "step": [0.0, 1.0], "action": 1, "signal": [2, None]})
    assert rows(pg.read_log(numbers)) == [("1", 0, "1", "2"), ("1", 1, "1", "")]


_FORMS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%a %d %B %Y", "%d-%b-%y"),
    *("%Y-%m-%dT09:30:00Z", "%Y-%m-%d 00:00:00", "%G-W%V", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y"),
)


@given(
    st.dates(datetime.date(1975, 1, 1), datetime.date(2060, 1, 1)),
    st.sampled_from(_FORMS),
    st.sampled_from([7, 14]),
    st.sets(st.integers(6, 14)),
)
def test_dates_as_people_spell_them(first, form, apart, later):
    steps = sorted({*range(6), *later})
    labels = [(first + datetime.timedelta(apart * step)).strftime(form) for step in steps]
    log = pg.read_log(pd.DataFrame({"arm": "a", "step": labels, "action": 0, "signal": 0}))
    assert log.entries.steps.tolist() == steps
    monday = first - datetime.timedelta(first.weekday())
    assert log.calendar.label(0) == str(monday if "W" in form else first)


@pytest.mark.parametrize(
    ("labels", "options", "steps", "following"),
    [
        (["2025-11", "2025-12", "2026-02"], {}, [0, 1, 3], "2026-03"),
        (["2026-01-31", "2026-02-28", "2026-03-31"], {}, [0, 1, 2], "2026-04"),
        (["Nov-25", "Dec-25", "Jan-26"], {}, [0, 1, 2], "2026-02"),
        (["2025 Q4", "2026 Q1", "2026 Q3"], {}, [0, 1, 3], "2026-10"),
        (["2020-06", "2022-06", "2026-06"], {}, [0, 1, 3], "2028-06"),
        (["2019", "2020", "2022"], {}, [0, 1, 3], "2023"),
        (["-1", "0.0", "2.00e+00"], {}, [0, 1, 3], "3"),
        (["01/02/2026", "01/03/2026"], {"date_format": "%d/%m/%Y"}, [0, 1], "2026-04"),
        (["2026-01-06", "2026-01-16", "2026-01-26"], {"every": "week"}, [0, 1, 3], "2026-02-02"),
        (["0", "7", "21"], {"every": 7}, [0, 1, 3], "28"),
    ],
)
def test_steps(read, labels, options, steps, following):
    log = read(with_steps(labels), **options)
    assert (log.entries.steps.tolist(), log.calendar.label(log.n_steps)) == (steps, following)


_WEEKS = [f"2026-03-{day:02}" for day in (2, 9, 16, 24, 30)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (_LINES[0], "has a header but no rows"),
        (CLEAN.replace("arm", "patient"), "no column 'arm' among 'patient'.*--column arm=HEADING"),
        (CLEAN.replace("signal", "signal,Signal"), "row 1: columns 4 and 5 are both headed"),
        (CLEAN + "007,2,call,low", "row 7: arm '007' has step 2 again, after row 3; keep one"),
        (CLEAN + "Total,12,,", "row 7: arm 'Total' looks like a sum"),
        (CLEAN + ",2,call,low", "row 7: the arm is blank"),
        (CLEAN + "x,2.5,call,low", "row 7: step '2.5' is not a whole number"),
        (CLEAN + "Doe, J,2,call,low", "row 7 has 5 cells and the header has 4"),
        (CLEAN + '"x,2,call,low\ny,2,call,low', "row 7: a cell starts with a quotation mark"),
        (with_steps(["01/02/2026", "01/03/2026"]), "row 2: .* 2026-02-01 or 2026-01-02.*--date-f"),
        (with_steps(["2026-01-05", "2026-02-30"]), "row 3: step '2026-02-30' is not a date"),
        (with_steps(["31.12.21", "31.12.22", "31.12.23"]), "may be 2021-12-31 or 2031-12-21"),
        (with_steps(["Jan-05", "Jan-12", "Jan-19"]), "84 months apart"),
        (with_steps(["2009/10", "2010/11", "2011/12"]), "13 months apart"),
        ("arm,week,action,signal,phone 1,phone 2\na,1,0,0,5,6", "found no column 'step'"),
        (with_steps(_WEEKS), "row 5: the dates are not evenly spaced.*--every week"),
        (with_steps([1, 3_000_000]), "row 3: .* the limit is 1,000,000"),
        ("arm,step,action,signal,group\na,1,0,0,x\na,2,0,0,y", "row 3: arm 'a' is in group 'y'"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "old .xls workbook.*save it as .csv or .xlsx"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
    ],
)
def test_faults_name_the_file_the_row_and_the_fix(read, content, message):
    with pytest.raises(pg.PormabError, match=f"log.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN + "7,1,call,low", {}, "count as two units"),
        (with_steps([1, 2, 3, 4, 500]), {}, "row 6: step '500' is 496 steps from the rest"),
        (with_steps([*range(52), 148]), {}, "step '148' is 97 steps from the rest"),
        (CLEAN + "007,9,,", {}, "rows of the 5 steps after 4 are blank"),
        (with_steps([0, 7, 14, 21]), {}, "all steps are 7 apart"),
        ("arm,1,2,3\na,low,high,", {}, "columns after step 2 are blank"),
        (CLEAN, {"sheet": "Log"}, "sheet has no effect"),
    ],
)
def test_doubts_are_said(read, content, options, message):
    with pytest.warns(UserWarning, match=message):
        read(content, **options)


def test_limits(read, tmp_path, monkeypatch):
    path = workbook(tmp_path / "log.xlsx", Log=[line.split(",") for line in _LINES])
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 10**6)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", bytes(10**6))
    assert path.stat().st_size < 10**4
    with pytest.raises(pg.PormabError, match="unpacked workbook is over the limit of 1,000,000"):
        pg.read_log(path)
    for limit, value in (("LOG_BYTES", 50), ("LOG_ROWS", 4), ("LOG_STEPS", 6), ("ARMS", 1)):
        monkeypatch.undo()
        monkeypatch.setattr(limits, limit, value)
        with pytest.raises(pg.PormabError, match=f"of {value} for logs"):
            read(CLEAN)


@pytest.mark.slow
def test_damaged_files_end_in_a_log_or_our_own_error(read, tmp_path):
    rng, ends = random.Random(0), set()
    texts = [SPELLINGS[name].encode() for name in ("clean", "by period", "two header rows")]
    texts += [with_steps(_WEEKS[:3]).encode(), with_steps(["1/20/26 9:00", "1/27/26"]).encode()]
    book = workbook(tmp_path / "log.xlsx", Log=[line.split(",") for line in _LINES])
    with zipfile.ZipFile(book) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for turn in range(900):
        if turn % 9:
            content = mutated(rng.choice(texts), rng)
        else:
            hit = rng.choice([name for name in parts if name.startswith("xl/")])
            with zipfile.ZipFile(book, "w") as archive:
                for name, data in parts.items():
                    archive.writestr(name, mutated(data, rng) if name == hit else data)
            content = book.read_bytes()
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                ends.add(len(read(content).to_frame()) > 0)
        except pg.PormabError:
            ends.add("error")
    assert ends == {True, "error"}


@pytest.mark.parametrize("ending", [".csv", ".xlsx"])
def test_written_text_stays_text_and_reads_back(tmp_path, ending):
    units, path = ["007", "+44 1", "-1", "=1+1", "@a", 'a";=b', "Zoë"], tmp_path / f"log{ending}"
    write_table(path, _LINES[0].split(","), [(unit, 0, "None", None) for unit in units], units)
    assert sorted(pg.read_log(path).units) == sorted(units)
    if ending == ".xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}
    else:
        assert not pd.read_csv(path, dtype=str).arm.str[0].isin(list("=+-@")).any()


def test_pandas_waits_for_its_first_use():
    code = (
        "import sys, pormab_gym.cli.main; sys.exit(bool({'pandas', 'openpyxl'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
