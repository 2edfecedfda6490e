"""Rewrites the parts of the docs that are made from the code.

    .venv/bin/python scripts/generate_docs.py              # the env pages and their table
    .venv/bin/python scripts/generate_docs.py --pictures   # the tutorial's pictures too

An env's page is its module's docstring, with the sizes and defaults read from the problem itself.
The tables that come from result files are written by `scripts/publish.py`.
"""

import argparse
import contextlib
import inspect
import re
from pathlib import Path

from pormab_gym.scenarios.families import ENV_IDS, FAMILIES, family, make_problem

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"

ENV_PAGE = """\
<!-- scripts/generate_docs.py writes this page from {source}. Edit that file. -->

# {name}

{description}

| ID | States | Actions | Signals | Discount | Horizon |
| --- | --: | --: | --: | --: | --: |
| {ids} | {sizes} | {discount:g} | {horizon:,} |

{sections}

The code is in [`{source}`](../../{source}).
"""

ARGUMENTS = """\
## Arguments

With its defaults, the env is:

```py
gym.make("{env_id}", {defaults})
```

It takes the [arguments of every family](../scenarios.md#arguments). Its default budget, and any
arguments of its own, are:
"""


def short_name(env_id: str) -> str:
    return env_id.split("-")[1]


def page_path(env_id: str) -> Path:
    return DOCS / "envs" / f"{family(env_id).__name__}.md"


def size_cells(env_id: str) -> str:
    """The numbers of an arm's states, actions and signals, as three cells of a table."""
    arm = make_problem(env_id).arms[0]
    return f"{arm.n_states} | {arm.n_actions} | {arm.n_signals}"


def env_page(env_id: str) -> str:
    build = family(env_id)
    problem = make_problem(env_id)
    manual = inspect.getdoc(inspect.getmodule(build)) or ""
    description, heading, sections = manual.partition("\n\n## ")

    defaults: dict[str, object] = {"arms": problem.n_arms, "budget": f"{problem.budget:g}"}
    for name, parameter in inspect.signature(build).parameters.items():
        if name != "instance_seed" and parameter.default not in (None, parameter.empty):
            defaults[name] = parameter.default
    arguments = ARGUMENTS.format(
        env_id=env_id, defaults=", ".join(f"{name}={value}" for name, value in defaults.items())
    )
    aliases = [alias for alias, module in ENV_IDS.items() if module == FAMILIES[env_id]]
    return ENV_PAGE.format(
        source=build.__module__.replace(".", "/") + ".py",
        name=short_name(env_id),
        description=description,
        ids=" or ".join(f"`{alias}`" for alias in aliases),
        sizes=size_cells(env_id),
        discount=problem.discount,
        horizon=problem.horizon,
        sections=(heading + sections).lstrip().replace("## Arguments\n", arguments),
    )


def table_of_families() -> str:
    lines = ["| Family | Summary | States | Actions | Signals |", "| --- | --- | --: | --: | --: |"]
    for env_id in FAMILIES:
        link = f"[{short_name(env_id)}]({page_path(env_id).relative_to(DOCS).as_posix()})"
        lines.append(f"| {link} | {inspect.getdoc(family(env_id))} | {size_cells(env_id)} |")
    return "\n".join(lines)


def pages() -> dict[Path, str]:
    """The text that each generated page should have."""
    overview = DOCS / "scenarios.md"
    with_table = re.sub(
        r"(?s)(<!-- families: .*?-->\n).*?(<!-- end of families -->)",
        lambda match: f"{match[1]}\n{table_of_families()}\n\n{match[2]}",
        overview.read_text("utf-8"),
    )
    return {overview: with_table} | {page_path(env_id): env_page(env_id) for env_id in FAMILIES}


def draw_tutorial_pictures() -> None:
    """Run the tutorial's code in the folder from which the page shows its pictures."""
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"))
    with contextlib.chdir(DOCS / "images" / "tutorial"):
        exec("\n".join(blocks), {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Rewrite the docs that are made from the code.")
    parser.add_argument("--pictures", action="store_true", help="draw the tutorial's pictures too")
    options = parser.parse_args()
    for path, text in pages().items():
        path.write_text(text, "utf-8")
    if options.pictures:
        draw_tutorial_pictures()
