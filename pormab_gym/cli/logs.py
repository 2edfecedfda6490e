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
from ..logs.fitting.report import PROBABILITY_TABLE
from ..logs.planning import plan as planning
from ..logs.planning.result import Plan, display_columns
from ..logs.reading.episodes import write_episodes
from ..logs.reading.reader import read_log
from ..logs.reading.writer import PLAN, check_table
from ..runs.names import parse_name, path_in, read_problem, set_option
from .arguments import ForceOption, ProblemArgument
from .output import print_table, say

# If a plan is also written to a file, the terminal shows only this many of its rows.
_MAX_SHOWN_ROWS = 10
# The terminal shows the probabilities of only this many states and kinds, so that a row fits.
_MAX_SHOWN_PROBABILITIES = 6
# A spreadsheet that opens a CSV file turns such IDs into other numbers.
_NUMBER_LIKE_ID = re.compile(r"0\d+|\d{16,}|\d+[eE]\d+")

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
    str | None, typer.Option(help="The format of ambiguous dates, such as %d/%m/%Y.")
]
Every = Annotated[
    str | None, typer.Option(help="The length of a step, such as week, if dates are uneven.")
]
DefaultAction = Annotated[
    str | None, typer.Option(help="The action of rows that name none. Default: the passive one.")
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
Sheet = Annotated[str | None, typer.Option(help="The workbook's sheet, if several hold a log.")]
Encoding = Annotated[
    str | None, typer.Option(help="The log's encoding, if it is neither Unicode nor Windows-1252.")
]


def _parse_pairs(
    option: str, texts: list[str] | None, example: str, at_last_sign: bool
) -> dict[str, str]:
    """Read the values of a repeated option, each split at its first or its last equals sign."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        key, equals, value = text.rpartition("=") if at_last_sign else text.partition("=")
        if not equals:
            raise PormabError(f"{option} is {text!r}; write it as in {option} {example}")
        set_option(pairs, key.strip(), value.strip())
    return pairs


def _parse_columns(texts: list[str] | None) -> dict[str, str | None]:
    """Turn the values of `--column` into the `columns` of `read_log`."""
    pairs = _parse_pairs("--column", texts, "arm=Patient", at_last_sign=False)
    return {field.lower(): heading or None for field, heading in pairs.items()}


def simulate(
    scenario: ProblemArgument,
    out: Annotated[Path, typer.Option(help="The log to write: .csv or .xlsx.")],
    agent: Annotated[
        str, typer.Option(help="Who chooses the actions, with any options.")
    ] = "random",
    steps: Annotated[
        int | None, typer.Option(min=1, help="The steps to play. Default: the horizon.")
    ] = None,
    episodes: Annotated[
        int, typer.Option(help="The episodes to play. Each has units of its own.")
    ] = 1,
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
    name, options = parse_name(agent)
    player = make_agent(name, problem, **options)
    _, record = play_episodes(
        problem, player, episodes, seed, reduce_variance=False, progress=None, log=out
    )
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
        float, typer.Option(help="The number of steps that the guess counts for in each row.")
    ] = fitting.DEFAULT_PRIOR,
    learn_signals: Annotated[
        bool, typer.Option("--learn-signals", help="Fit the signals' chances too.")
    ] = False,
    starts: Annotated[
        int, typer.Option(help="The number of starts of EM, which stops at local optima.")
    ] = fitting.DEFAULT_STARTS,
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
    if out and not plot:
        plot = _default_picture(out)
    outputs = (out, FITTED_PROBLEM), (table, PROBABILITY_TABLE), (plot, FIT_PICTURE)
    claim_outputs([log, path_in(guess)], outputs, force)
    parsed_log = read_log(
        log,
        columns=_parse_columns(column),
        date_format=date_format,
        every=every,
        default_action=default_action,
        default_signal=default_signal,
        readings=readings,
        repeats=repeats,
        sheet=sheet,
        encoding=encoding,
    )
    result = fitting.fit(
        parsed_log,
        problem,
        kinds,
        prior=prior,
        learn_signals=learn_signals,
        starts=starts,
        seed=seed,
    )
    say(f"{result}\n")
    if out:
        result.problem.save(out)
        say(f"Wrote {out}: {result.problem.n_arms:,} arms, with the guess's budget")
    else:
        say("The fit was not saved; to plan with it, give --out fitted.json")
    if table:
        fitting.save_table(result, table)
        say(f"Wrote {table}")
    if plot:
        result.plot(plot)
        say(f"Wrote {plot}")


def _default_picture(out: Path) -> Path | None:
    """Return the path of the picture beside the fitted problem, unless it cannot be written.

    The user has not named this file, so even `--force` does not replace someone else's.
    """
    from ..files.pictures import FIT_PICTURE

    if out.exists() and not out.is_file():
        return None
    picture = out.with_suffix(".png")
    if picture.is_dir() or is_foreign(picture, FIT_PICTURE):
        warn(
            f"{picture} is not an earlier {FIT_PICTURE.name}, so it is left alone and no picture "
            "is drawn; move it, or name another file with --plot"
        )
        return None
    return picture


def plan(
    scenario: ProblemArgument,
    log: LogArgument,
    out: Annotated[Path | None, typer.Option(help="The table to write: .csv or .xlsx.")] = None,
    budget: Annotated[
        float | None, typer.Option(help="The budget for today and later. Default: the problem's.")
    ] = None,
    steps_left: Annotated[
        int | None,
        typer.Option(help="The steps to plan for, with today. Default: the problem's horizon."),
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
    is_workbook = out is not None and check_table(out)
    claim_outputs([log, path_in(scenario)], [(out, PLAN)], force)
    parsed_log = read_log(
        log,
        columns=_parse_columns(column),
        date_format=date_format,
        every=every,
        default_action=default_action,
        default_signal=default_signal,
        readings=readings,
        repeats=repeats,
        sheet=sheet,
        encoding=encoding,
    )
    result = planning.plan(
        problem,
        parsed_log,
        budget=budget,
        steps_left=steps_left,
        today=today,
        leave_out=leave_out,
        require=_parse_pairs("--require", require, "007=visit", at_last_sign=True),
    )
    say("\n".join([f"{log}: {parsed_log}.", *parsed_log.notes, str(result)]))
    n_served = int((result.actions > 0).sum())
    n_shown = min(n_served, _MAX_SHOWN_ROWS) if out else n_served
    if n_shown:
        _print_rows(result, n_shown)
    if not out:
        return
    try:
        result.save(out)
    except PormabError:
        if n_served > n_shown:
            say("\nThe plan could not be saved, so here are all who are served:")
            _print_rows(result, n_served)
        raise
    more = f"{n_served - n_shown:,} more are served. " if n_served > n_shown else ""
    say(f"{more}Wrote {out}")
    if not is_workbook and any(map(_NUMBER_LIKE_ID.fullmatch, result.units)):
        say("A spreadsheet may turn IDs such as 007 into numbers; an .xlsx file keeps them.")


def _print_rows(result: Plan, n_rows: int) -> None:
    """Print a plan's first rows. Of many states and kinds, only the likeliest get a column."""
    columns = {heading: column[:n_rows] for heading, column in display_columns(result).items()}
    probabilities = [heading for heading in columns if heading.startswith("p(")]
    by_mass = sorted(probabilities, key=lambda heading: -sum(filter(None, columns[heading])))
    for heading in by_mass[_MAX_SHOWN_PROBABILITIES:]:
        del columns[heading]
    rough = columns.pop("rough", ["no"] * n_rows)
    columns["gain"] = [
        f"~{gain:f}" if mark == "yes" else f"{gain:f}"
        for gain, mark in zip(columns["gain"], rough, strict=True)
    ]
    formats = {"cost": "{:g}"} | dict.fromkeys(probabilities, "{:.2f}")
    texts = [
        ["" if cell is None else formats.get(heading, "{}").format(cell) for cell in column]
        for heading, column in columns.items()
    ]
    print_table(list(columns), list(zip(*texts, strict=True)), {0, 1})
    if "yes" in rough:
        say("A gain with ~ is rough: it is not proven to within 5%.")
