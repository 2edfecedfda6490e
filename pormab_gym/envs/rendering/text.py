"""The `ansi` rendering."""

import numpy as np
from rich.cells import cell_len, set_cell_size

from ..._util.arrays import Floats
from ...model.problem import tables_at
from .story import Story

_BARS = "▁▂▃▄▅▆▇█"
_STEPS, _STEPS_WITH_KINDS = 24, 14  # the most recent ones that are shown
_MOST_STATES = 5  # beyond this, only the likeliest state is shown


def render_text(story: Story) -> str:
    names, problem = story.state_names, story.problem
    budget = tables_at(problem, max(len(story.spend) - 1, 0)).budget
    if len(names) <= _MOST_STATES:
        beliefs = [" ".join(f"{share:.2f}" for share in row) for row in story.beliefs]
        key = f"belief: {', '.join(names)}"
    else:
        beliefs = [f"{row.max():.2f} {names[row.argmax()]}" for row in story.beliefs]
        key = "belief: the likeliest state"
    learning = len(story.kind_names) > 1
    steps = _STEPS_WITH_KINDS if learning else _STEPS
    dearest = story.costs.max(initial=0)
    rows = [["arm", "belief", "expected state", "cost of action"]]
    for label, belief, levels, costs in zip(
        story.labels, beliefs, story.levels, story.costs, strict=True
    ):
        bars = _bars(levels[-steps:], 1, _BARS[0]), _bars(costs[-steps:], dearest, "·")
        rows.append([label, belief, *bars])
    spent = f"{story.spend[-1]:g} of {budget:g}" if len(story.spend) else f"budget {budget:g}"
    rows.append(["spend", spent, "", _bars(story.spend[-steps:], problem.tables.budget, "·")])
    if learning:
        alone = len(story.labels) == problem.n_arms
        likeliest = [f" {story.kind_names[kind]}" * alone for kind in story.kinds.argmax(axis=1)]
        kinds = [
            f"{sure:.2f}{name}"
            for sure, name in zip(story.sureness[:, -1], likeliest, strict=False)
        ]
        for row, kind in zip(rows, ["likeliest kind", *kinds, ""], strict=True):
            row.insert(2, kind)
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(set_cell_size, row, widths)).rstrip() for row in rows]
    return "\n".join([story.title, *table, f"{key}; bars: the last {steps} steps", ""])


def _bars(values: Floats, top: float, zero: str) -> str:
    heights = np.ceil(values / (top or 1) * len(_BARS)).clip(0, len(_BARS))
    return "".join((zero + _BARS)[int(height)] for height in heights)
