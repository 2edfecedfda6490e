"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ProblemArgument = Annotated[
    str,
    typer.Argument(
        metavar="ENV_ID | FILE",
        help="An env ID, a problem file or a .pomdp file, with any options: "
        "PORMAB-v0,arms=100 or mine.json,budget=5.",
    ),
]
ForceOption = Annotated[
    bool,
    typer.Option("--force", help="Replace whatever an output file holds, unless it is an input."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
PlotOption = Annotated[Path | None, typer.Option(help="Draw to a .png, .svg or .pdf file.")]
