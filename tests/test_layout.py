import ast
import importlib

import pormab_gym as pg

from support import ROOT

LAYERS = ["model", "files", "scenarios", "solvers", "envs", "evaluation", "cli"]


def test_each_folder_imports_only_from_those_before_it():
    against = set()
    for rank, layer in enumerate(LAYERS):
        for file in (ROOT / "pormab_gym" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom):
                    top = (node.module or "").partition(".")[0]
                    assert top != "pormab_agents"
                    if node.level == 2 and top in LAYERS[rank + 1 :]:
                        against.add((file.name, node.module))
    assert against == {("problem.py", "files.problem_file")}  # for `Problem.save`


def test_every_public_name_loads_from_where_type_checkers_find_it():
    tree = ast.parse((ROOT / "pormab_gym" / "__init__.py").read_text())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    typed = {alias.name: line.module for line in block.body for alias in line.names}
    assert {*typed, "PormabError"} == set(pg.__all__)
    for name, module in typed.items():
        assert getattr(pg, name) is getattr(importlib.import_module(f"pormab_gym.{module}"), name)
