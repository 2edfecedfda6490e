"""The `pormab` command."""

import contextvars
import io
import sys
import warnings
from typing import Annotated

import typer

from .. import __version__
from .._util.errors import PormabError
from .catalogue import export, list_all
from .leaderboard import leaderboard, report
from .logs import fit, plan, simulate
from .output import say
from .solve import bound, indices
from .train import train

app = typer.Typer(
    help="Partially observable restless bandits, scored against a proven upper bound.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"pormab-gym {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_show_version, help="Show the version and exit.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


app.command()(leaderboard)
app.command()(report)
app.command()(train)
app.command()(bound)
app.command()(indices)
app.command()(fit)
app.command()(plan)
app.command()(simulate)
app.command("list")(list_all)
app.command()(export)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name in any script, on any terminal
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: say(f"Warning: {text}", stderr=True)
            contextvars.copy_context().run(app, prog_name="pormab")
    except PormabError as error:
        say(f"Error: {error}", stderr=True)
        sys.exit(2)
    except MemoryError:
        say("Error: out of memory; use fewer arms, episodes or steps, or smaller arms", stderr=True)
        sys.exit(2)
