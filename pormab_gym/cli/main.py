"""The entry point of the `pormab` command, and the list of its subcommands."""

import contextvars
import io
import sys
import warnings
from typing import Annotated

import typer

from .. import __version__
from .._util.errors import PormabError
from .bound import bound
from .catalogue import export, list_all
from .indices import indices
from .leaderboard import leaderboard, report
from .logs import fit, plan, simulate
from .output import EXIT_BAD_INPUT, say
from .train import train

app = typer.Typer(
    help="Partially observable restless bandits, scored against a proven upper bound.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(requested: bool) -> None:
    if requested:
        say(f"pormab-gym {__version__}")
        raise typer.Exit


_VersionOption = Annotated[
    bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
]


@app.callback()
def _global_options(version: _VersionOption = False) -> None:
    # This only declares --version, whose own callback does the work.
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
    """Run the command, and show warnings and refusals as single lines without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot encode is printed with escapes, and is not an error.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: say(f"Warning: {text}", stderr=True)
            # The command gets its own context, so that what --force allows ends with it.
            contextvars.copy_context().run(app, prog_name="pormab")
    except PormabError as error:
        say(f"Error: {error}", stderr=True)
        sys.exit(EXIT_BAD_INPUT)
    except MemoryError:
        say("Error: out of memory; use fewer arms, episodes or steps, or smaller arms", stderr=True)
        sys.exit(EXIT_BAD_INPUT)
