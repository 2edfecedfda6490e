import ast
import graphlib
import importlib.metadata
import importlib.util
import re
from collections import Counter

import pormab_gym as pg

from support import ROOT

PACKAGE = ROOT / "pormab_gym"
# The table in the docs is the rule.
LAYERS = re.findall(
    r"(?m)^\| `([\w/]*)/` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8")
)
SAVE = ("model/problem", "files/problem_file")  # `Problem.save` loads the writer when it is called


def imports():
    """Pairs of modules, as paths. Imports inside functions and for type checkers count too."""
    found = set()
    for file in PACKAGE.rglob("*.py"):
        package = ".".join(file.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names = [base, *(f"{base}.{alias.name}" for alias in node.names)]
            assert not any(name.startswith("pormab_agents") for name in names), file
            targets = (ROOT.joinpath(*name.split(".")).with_suffix(".py") for name in names)
            found |= {(module(file), module(target)) for target in targets if target.exists()}
    return found


def module(file):
    return file.relative_to(PACKAGE).with_suffix("").as_posix()


def rank(name):
    folder = name.rpartition("/")[0]
    return LAYERS.index(folder) if folder else -1


def test_each_folder_imports_only_from_those_before_it():
    assert sorted(LAYERS) == sorted(module(f.parent) for f in PACKAGE.glob("*/**/__init__.py"))
    against = {(user, used) for user, used in imports() if rank(user) < rank(used)}
    assert against == {SAVE, ("__init__", "envs/registration")}


def test_no_import_goes_in_a_circle():
    graph = graphlib.TopologicalSorter()
    for user, used in imports() - {SAVE}:
        graph.add(user, used)
    order = list(graph.static_order())  # raises `CycleError`
    assert order.index("model/tables") < order.index("model/arm")


def test_no_folder_is_crowded():
    files = [file for top in (PACKAGE, ROOT / "agents") for file in top.rglob("[!_]*.py")]
    assert [pair for pair in Counter(file.parent for file in files).items() if pair[1] > 15] == []


def test_the_index_lists_every_public_name_once():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    cells = re.findall(r"(?m)^\| `pg\.(\w+)", page)
    assert sorted(cells) == sorted([*pg.__all__, "__version__"])
    assert [name for name in pg.__all__ if getattr(pg, name).__name__ != name] == []


def test_the_version_is_the_installed_one(pormab):
    assert pg.__version__ == importlib.metadata.version("pormab-gym")
    assert pormab("--version") == (0, f"pormab-gym {pg.__version__}\n", "")
