"""Logs in workbooks: merged cells, formulas and further sheets."""

import zipfile
from pathlib import Path

import openpyxl
import pytest

import pormab_gym as pg

SAMPLES = Path(__file__).parents[2] / "data" / "ordinary-logs"
HEADER = ["arm", "step", "action", "signal"]


@pytest.fixture
def saved(tmp_path):
    def save(rows, merges=(), hidden=False):
        book = openpyxl.Workbook()
        book.active.title = "Cover"
        page = book.create_sheet("Log")
        page.sheet_state = "hidden" if hidden else "visible"
        for row in rows:
            page.append(row)
        for cells in merges:
            page.merge_cells(cells)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return save


def with_results(path, results, awaits_calculation=True):
    """Store a result for each formula, as XlsxWriter or a spreadsheet does."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet2.xml"].replace("<v></v>", "<v />").replace("<v/>", "<v />")
    for result in results:
        sheet = sheet.replace("<v />", f"<v>{result}</v>", 1)
    parts["xl/worksheets/sheet2.xml"] = sheet
    if not awaits_calculation:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def column(log, name):
    return log.to_frame()[name].astype(object).fillna("").tolist()


def test_a_merged_value_fills_its_range(saved):
    log = pg.read_log(SAMPLES / "merged-action.xlsx")
    assert (column(log, "action"), column(log, "signal")) == (["call"] * 4, ["good", "", "", "bad"])
    assert column(pg.read_log(SAMPLES / "merged-id.xlsx"), "arm") == ["A", "A"]
    wide = saved([["arm", 1, 2, 3], ["A", "call", None, "none"]], ["B2:C2"])
    assert column(pg.read_log(wide), "signal") == ["call", "call", "none"]


def test_a_footnote_that_is_merged_across_its_row_is_no_unit(saved):
    log = pg.read_log(saved([HEADER, ["A", 1, "call", "good"], ["Source: clinic"]], ["A3:D4"]))
    assert log.units == ("A",)
    assert "The text 'Source: clinic', merged across its row, is not used." in log.notes


FORMULAS = [HEADER, ["A", 1, "=1-1", "good"], ["A", 2, "=2-1", "bad"]]


@pytest.mark.parametrize("results", [[], [0, 0]])
def test_formulas_that_were_never_computed_are_refused(saved, results):
    with pytest.raises(
        pg.PormabError, match=r"cell C2 has a formula that was never .* recalculate"
    ):
        pg.read_log(with_results(saved(FORMULAS), results))


def test_a_period_that_was_never_computed_is_refused(saved):
    with pytest.raises(pg.PormabError, match="cell D1 has a formula that was never computed"):
        pg.read_log(saved([["arm", 1, 2, "=C1+1"], ["A", "good", "bad", "bad"]]))


def test_computed_formulas_are_read(saved):
    path = with_results(saved(FORMULAS), [0, 0], awaits_calculation=False)
    assert column(pg.read_log(path), "action") == ["0", "0"]
    with pytest.warns(UserWarning, match="cell C2 has a formula whose result of 0 may never"):
        assert column(pg.read_log(with_results(saved(FORMULAS), [0, 1])), "action") == ["0", "1"]


def test_other_columns_and_sheets_are_only_named(saved):
    log = pg.read_log(saved([[*HEADER, "cost"], ["A", 1, True, "good", "=1+1", "late"]]))
    assert column(log, "action") == ["true"]
    assert log.notes == (
        "Only sheet 'Log' is read, and not 'Cover'.",
        "1 column is not used: 'cost'.",
        "Column 6 has no heading, and is not used.",
    )


def test_a_log_on_a_hidden_sheet_is_named(saved):
    path = saved([HEADER, ["A", 1, "call", "good"]], hidden=True)
    with pytest.raises(pg.PormabError, match=r"the log is on the hidden sheet 'Log'.*--sheet"):
        pg.read_log(path)
    assert pg.read_log(path, sheet="Log").units == ("A",)
