"""The `ansi` rendering: a table with each row's belief, and bar charts of its recent history."""

import numpy as np
from rich.cells import cell_len, set_cell_size

from ..._util.arrays import Floats
from ...model.problem import tables_at
from .summary import EpisodeSummary

_BARS = "▁▂▃▄▅▆▇█"

# The bar charts show this many recent steps, so that the table fits in 80 columns.
_STEPS_SHOWN = 24

# They show fewer when the table also has a column for the kinds.
_STEPS_SHOWN_WITH_KINDS = 14

# With more states than this, only the likeliest one is shown.
_MAX_STATES = 5


def render_text(summary: EpisodeSummary) -> str:
    """Return the table, with a title above it and a legend below."""
    problem = summary.problem
    names = summary.state_names
    if len(names) <= _MAX_STATES:
        beliefs = [" ".join(f"{chance:.2f}" for chance in row) for row in summary.beliefs]
        legend = f"belief: {', '.join(names)}"
    else:
        beliefs = [f"{row.max():.2f} {names[row.argmax()]}" for row in summary.beliefs]
        legend = "belief: the likeliest state"

    budget = tables_at(problem, max(summary.n_steps - 1, 0)).budget
    spend = f"{summary.spend[-1]:g} of {budget:g}" if summary.n_steps else f"budget {budget:g}"
    window = _STEPS_SHOWN_WITH_KINDS if summary.has_kinds else _STEPS_SHOWN
    max_cost = summary.costs.max(initial=0)
    state_bars = [_bar_chart(row[-window:], 1, _BARS[0]) for row in summary.expected_states]
    cost_bars = [_bar_chart(row[-window:], max_cost, "·") for row in summary.costs]
    spend_bars = _bar_chart(summary.spend[-window:], problem.tables.budget, "·")

    # Each column has its heading, a cell for each row, and a cell for the line about the spend.
    columns = [["arm", *summary.row_names, "spend"], ["belief", *beliefs, spend]]
    if summary.has_kinds:
        columns.append(["likeliest kind", *_likeliest_kinds(summary), ""])
    columns.append(["expected state", *state_bars, ""])
    columns.append(["cost of action", *cost_bars, spend_bars])
    widths = [max(map(cell_len, column)) for column in columns]
    lines = [
        "  ".join(map(set_cell_size, cells, widths)).rstrip()
        for cells in zip(*columns, strict=True)
    ]
    return "\n".join([summary.title, *lines, f"{legend}; bars: the last {window} steps", ""])


def _likeliest_kinds(summary: EpisodeSummary) -> list[str]:
    """Give the probability of each row's likeliest kind, and its name if a row is a single arm."""
    cells = [f"{confidence:.2f}" for confidence in summary.kind_confidence[:, -1]]
    if len(cells) < summary.problem.n_arms:
        return cells
    kinds = summary.kind_beliefs.argmax(axis=1)
    return [f"{cell} {summary.kind_names[kind]}" for cell, kind in zip(cells, kinds, strict=True)]


def _bar_chart(values: Floats, maximum: float, zero_symbol: str) -> str:
    symbols = zero_symbol + _BARS
    heights = np.ceil(values / (maximum or 1) * len(_BARS)).clip(0, len(_BARS))
    return "".join(symbols[int(height)] for height in heights)
