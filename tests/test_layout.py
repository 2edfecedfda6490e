"""The package keeps the layout that docs/architecture.md and docs/api.md describe."""

import ast
import functools
import graphlib
import importlib.metadata
import importlib.util
import re
from collections import Counter

import pormab_gym as pg

from support import ROOT

PACKAGE = ROOT / "pormab_gym"
# The folders, from the lowest layer up, as the table in the docs lists them.
LAYERS = re.findall(
    r"(?m)^\| `([\w/]*)/` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8")
)
# The one import from a higher layer: `Problem.save` loads the file writer when it is called.
SAVE_IMPORT = ("model/problem", "files/problem_file")
MAX_MODULES_IN_A_FOLDER = 15


def module_path(file):
    return file.relative_to(PACKAGE).with_suffix("").as_posix()


def imported_names(file):
    """Every dotted name that a file imports, even inside a function or only for type checkers."""
    package = ".".join(file.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)


@functools.cache
def imports():
    """The pairs (importer, imported) among the package's modules."""
    pairs = set()
    for file in PACKAGE.rglob("*.py"):
        for name in imported_names(file):
            assert not name.startswith("pormab_agents"), file
            imported = ROOT.joinpath(*name.split(".")).with_suffix(".py")
            if imported.exists():
                pairs.add((module_path(file), module_path(imported)))
    return pairs


def layer(module):
    folder = module.rpartition("/")[0]
    return LAYERS.index(folder) if folder else -1


def test_each_folder_imports_only_from_those_before_it():
    folders = [module_path(file.parent) for file in PACKAGE.glob("*/**/__init__.py")]
    assert sorted(LAYERS) == sorted(folders)
    upwards = {
        (importer, imported)
        for importer, imported in imports()
        if layer(importer) < layer(imported)
    }
    assert upwards == {SAVE_IMPORT, ("__init__", "envs/registration")}


def test_no_import_goes_in_a_circle():
    graph = graphlib.TopologicalSorter()
    for importer, imported in imports() - {SAVE_IMPORT}:
        graph.add(importer, imported)
    order = list(graph.static_order())  # This raises `CycleError` if there is a cycle.
    assert order.index("model/tables") < order.index("model/arm")


def test_no_folder_is_crowded():
    files = [file for top in (PACKAGE, ROOT / "agents") for file in top.rglob("[!_]*.py")]
    counts = Counter(file.parent for file in files)
    assert [folder for folder, count in counts.items() if count > MAX_MODULES_IN_A_FOLDER] == []


def test_the_index_lists_every_public_name_once():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    cells = re.findall(r"(?m)^\| `pg\.(\w+)", page)
    assert sorted(cells) == sorted([*pg.__all__, "__version__"])
    assert [name for name in pg.__all__ if getattr(pg, name).__name__ != name] == []


def test_the_version_is_the_installed_one(pormab):
    assert pg.__version__ == importlib.metadata.version("pormab-gym")
    assert pormab("--version") == (0, f"pormab-gym {pg.__version__}\n", "")
