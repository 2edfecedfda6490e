"""`pormab simulate`, `fit` and `plan`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from .._util.errors import PormabError, warn
from ..evaluation.registry import make_agent
from ..evaluation.runner import play_episodes
from ..files.output import claim_outputs, is_foreign
from ..files.problem_file import FITTED_PROBLEM
from ..logs.fitting import fit as fitting
from ..logs.fitting.report import COLUMNS, rows_of
from ..logs.planning import plan as planning
from ..logs.planning.result import Plan, sorted_table
from ..logs.reading.episodes import write_episodes
from ..logs.reading.log import Log
from ..logs.reading.reader import read_log
from ..logs.reading.writer import PLAN, check_table, table_with, write_table
from ..runs.names import one_named, path_in, read_problem, set_option
from .arguments import ForceOption, ProblemArgument
from .output import print_table, say

_SHOWN, _WIDEST = 10, 6  # rows of a plan that is also written, and columns of chances
_CHANCES = table_with("table of chances", COLUMNS)

LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help="A .csv or .xlsx file.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="FIELD=HEADING",
        help="Another heading, as in arm=Patient. Repeat it for more.",
    ),
]
DateFormat = Annotated[
    str | None, typer.Option(help="Such as %d/%m/%Y, where dates are ambiguous.")
]
Every = Annotated[
    str | None, typer.Option(help="The length of a step, such as week, if dates are uneven.")
]
DefaultAction = Annotated[
    str | None, typer.Option(help="That of rows which name none. Default: the passive one.")
]
DefaultSignal = Annotated[
    str | None,
    typer.Option(help="What a missing row or blank cell showed, if only events are recorded."),
]
Readings = Annotated[
    str | None,
    typer.Option(
        metavar="before|after",
        help="When a row's signal was seen, beside its action. Default: as the model says.",
    ),
]
Repeats = Annotated[
    str | None,
    typer.Option(
        metavar="first|last|dearest", help="Which of a unit's rows counts, if a step has several."
    ),
]
Sheet = Annotated[str | None, typer.Option(help="The workbook's, if several hold a log.")]
Encoding = Annotated[str | None, typer.Option(help="If it is neither Unicode nor Windows-1252.")]


def _pairs(option: str, texts: list[str] | None, example: str, last: bool) -> dict[str, str]:
    """Split at the first or `last` equals sign."""
    found: dict[str, str] = {}
    for text in texts or ():
        key, equals, value = text.rpartition("=") if last else text.partition("=")
        if not equals:
            raise PormabError(f"{option} is {text!r}; write it as in {option} {example}")
        set_option(found, key.strip(), value.strip())
    return found


def _read(path: Path, columns: list[str] | None, **options: str | None) -> Log:
    given = _pairs("--column", columns, "arm=Patient", last=False)
    return read_log(path, columns={k.lower(): own or None for k, own in given.items()}, **options)


def simulate(
    scenario: ProblemArgument,
    out: Annotated[Path, typer.Option(help="The log to write: .csv or .xlsx.")],
    agent: Annotated[
        str, typer.Option(help="Who chooses the actions, with any options.")
    ] = "random",
    steps: Annotated[int | None, typer.Option(min=1, help="Default: the horizon.")] = None,
    episodes: Annotated[int, typer.Option(help="Each has units of its own.")] = 1,
    seed: int = 0,
    force: ForceOption = False,
) -> None:
    """Write a simulated log, to try fit and plan on."""
    problem = read_problem(scenario)
    claim_outputs([path_in(scenario)], [(out, None)], force)
    if steps is not None:
        if isinstance(problem.budget, tuple) and steps > problem.horizon:
            raise PormabError(f"--steps is {steps}, but there are budgets for {problem.horizon}")
        budget = problem.budget[:steps] if isinstance(problem.budget, tuple) else problem.budget
        problem = problem.replace(horizon=steps, budget=budget)
    name, options = one_named(agent)
    player = make_agent(name, problem, **options)
    _, record = play_episodes(problem, player, episodes, seed, False, None, out)
    assert record is not None
    write_episodes(out, problem, record)
    say(f"Wrote {out}: {episodes * problem.n_arms:,} units, {problem.horizon:,} steps")


def fit(
    log: LogArgument,
    guess: Annotated[
        str,
        typer.Option(
            metavar="ENV_ID | FILE",
            help="A problem with the names, rewards, costs and budget, and rough chances.",
        ),
    ],
    out: Annotated[Path | None, typer.Option(help="The fitted problem file to write.")] = None,
    kinds: Annotated[
        int | None,
        typer.Option(help="Hidden kinds of unit. Default: as many as predict held-out units best."),
    ] = None,
    prior: Annotated[
        float, typer.Option(help="The guess counts for so many steps in each row.")
    ] = fitting.PRIOR,
    learn_signals: Annotated[
        bool, typer.Option("--learn-signals", help="Fit the signals' chances too.")
    ] = False,
    starts: Annotated[
        int, typer.Option(help="Of EM, which stops at local optima.")
    ] = fitting.STARTS,
    seed: int = 0,
    plot: Annotated[
        Path | None,
        typer.Option(help="Predicted against observed signals. Default: a .png beside --out."),
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="Write every chance and interval: .csv or .xlsx.")
    ] = None,
    column: Columns = None,
    date_format: DateFormat = None,
    every: Every = None,
    default_action: DefaultAction = None,
    default_signal: DefaultSignal = None,
    readings: Readings = None,
    repeats: Repeats = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    force: ForceOption = False,
) -> None:
    """Learn a problem's chances from a log."""
    from ..files.pictures import FIT_PICTURE, check_ending

    problem = read_problem(guess)
    if out and out.suffix.lower() in (".csv", ".xlsx", ".pomdp"):
        raise PormabError(
            f"{out}: --out is a problem file, such as fitted.json; for a table, give --table"
        )
    if plot:
        check_ending(plot)
    if table:
        check_table(table)
    if out and not plot and (out.is_file() or not out.exists()):
        # The user has not named this file, so even --force does not replace it.
        plot = out.with_suffix(".png")
        if plot.is_dir() or is_foreign(plot, FIT_PICTURE):
            warn(
                f"{plot} is not an earlier {FIT_PICTURE.name}, so it is left alone and no picture "
                "is drawn; move it, or name another file with --plot"
            )
            plot = None
    outputs = (out, FITTED_PROBLEM), (table, _CHANCES), (plot, FIT_PICTURE)
    claim_outputs([log, path_in(guess)], outputs, force)
    options = {"date_format": date_format, "every": every, "default_action": default_action}
    options |= {"default_signal": default_signal, "readings": readings, "repeats": repeats}
    read = _read(log, column, sheet=sheet, encoding=encoding, **options)
    found = fitting.fit(
        read, problem, kinds, prior=prior, learn_signals=learn_signals, starts=starts, seed=seed
    )
    say(f"{found}\n")
    if out:
        found.problem.save(out)
        say(f"Wrote {out}: {found.problem.n_arms:,} arms, with the guess's budget")
    else:
        say("The fit was not saved; to plan with it, give --out fitted.json")
    if table:
        rows = list(rows_of(found._groups))
        texts = {cell for row in rows for cell in row if isinstance(cell, str)}
        write_table(table, COLUMNS, rows, texts, _CHANCES)
        say(f"Wrote {table}")
    if plot:
        found.plot(plot)
        say(f"Wrote {plot}")


def plan(
    scenario: ProblemArgument,
    log: LogArgument,
    out: Annotated[Path | None, typer.Option(help="The table to write: .csv or .xlsx.")] = None,
    budget: Annotated[
        float | None, typer.Option(help="For today and later. Default: the problem's.")
    ] = None,
    steps_left: Annotated[
        int | None, typer.Option(help="With today's. Default: the problem's horizon.")
    ] = None,
    today: Annotated[
        str | None,
        typer.Option(help="The step or date to plan for. Default: the one after the log's last."),
    ] = None,
    leave_out: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="A unit that gets nothing. Repeat it for more."),
    ] = None,
    require: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID=ACTION", help="An action that a unit must get. Repeat it for more."
        ),
    ] = None,
    column: Columns = None,
    date_format: DateFormat = None,
    every: Every = None,
    default_action: DefaultAction = None,
    default_signal: DefaultSignal = None,
    readings: Readings = None,
    repeats: Repeats = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    force: ForceOption = False,
) -> None:
    """Choose whom to serve today, from what a log shows."""
    if Path(path_in(scenario)).suffix.lower() in (".csv", ".xlsx"):
        raise PormabError(
            f"{scenario}: the problem comes first, as in pormab plan fitted.json log.csv"
        )
    problem = read_problem(scenario)
    workbook = out is not None and check_table(out)
    claim_outputs([log, path_in(scenario)], [(out, PLAN)], force)
    options = {"date_format": date_format, "every": every, "default_action": default_action}
    options |= {"default_signal": default_signal, "readings": readings, "repeats": repeats}
    read = _read(log, column, sheet=sheet, encoding=encoding, **options)
    found = planning.plan(
        problem,
        read,
        budget=budget,
        steps_left=steps_left,
        today=today,
        leave_out=leave_out,
        require=_pairs("--require", require, "007=visit", last=True),
    )
    say("\n".join([f"{log}: {read}.", *read.notes, str(found)]))
    served = int((found.actions > 0).sum())
    if count := min(served, _SHOWN) if out else served:
        _print_rows(found, count)
    if out:
        try:
            found.save(out)
        except PormabError:
            if served > count:
                say("\nThe plan could not be saved, so here are all who are served:")
                _print_rows(found, served)
            raise
        say(f"{served - count:,} more are served. " * (served > count) + f"Wrote {out}")
    if (
        out
        and not workbook
        and any(re.fullmatch(r"0\d+|\d{16,}|\d+[eE]\d+", own) for own in found.units)
    ):
        say("A spreadsheet may turn IDs such as 007 into numbers; an .xlsx file keeps them.")


def _print_rows(found: Plan, count: int) -> None:
    """Of many states, the likeliest."""
    table = {name: own[:count] for name, own in zip(*sorted_table(found), strict=True)}
    chances = [name for name in table if name.startswith("p(")]
    for name in sorted(chances, key=lambda name: -sum(filter(None, table[name])))[_WIDEST:]:
        del table[name]
    rough = table.pop("rough", ["no"] * count)
    table["gain"] = [
        "~" * (mark == "yes") + f"{gain:f}" for gain, mark in zip(table["gain"], rough, strict=True)
    ]
    forms = {"cost": "{:g}"} | dict.fromkeys(chances, "{:.2f}")
    cells = [
        ["" if cell is None else forms.get(name, "{}").format(cell) for cell in own]
        for name, own in table.items()
    ]
    print_table(list(table), list(zip(*cells, strict=True)), {0, 1})
    if "yes" in rough:
        say("A gain with ~ is rough: it is not proven to within 5%.")
