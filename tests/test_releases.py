"""What worked in a release works now. Each release's files were written by that release."""

import json
import re
import runpy

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

from pormab_agents.rollout import Rollout

from interface import first_step, interface
from support import ROOT, agrees

RELEASES = sorted((ROOT / "tests" / "data").glob("release-*"))

# These defaults are now set from the problem. Given its old ones, `rollout` plays as it did.
FROM_THE_PROBLEM = {"agent rollout": ("depth", "foresight"), "agent lookahead": ("depth",)}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def test_its_program_prints_the_same(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # and so restores the path afterwards
    monkeypatch.setattr(Rollout.__init__, "__defaults__", (16, 6, 4, None))  # see above
    runpy.run_path(str(release / "program.py"))
    printed = capsys.readouterr().out
    assert agrees((release / "output.txt").read_text(), printed), printed


def test_no_name_argument_default_flag_or_entry_point_is_gone(release):
    then, now = json.loads((release / "interface.json").read_text())["interface"], interface()
    assert then.keys() - now.keys() == set()
    for name, arguments in FROM_THE_PROBLEM.items():
        then[name] = [re.sub(rf"\b({'|'.join(arguments)})=\d+", r"\1=None", p) for p in then[name]]
    assert [(name, part) for name in then for part in then[name] if part not in now[name]] == []


def test_its_saved_env_specs_make_the_same_envs(release):
    for saved in json.loads((release / "interface.json").read_text())["envs"]:
        spec = EnvSpec.from_json(json.dumps(saved["spec"]))
        assert first_step(gym.make(spec)) == pytest.approx(saved["first step"])
        if not spec.additional_wrappers:
            signals = gym.make_vec(spec, 2, "vector_entry_point").reset(seed=0)[0]
            assert signals[0].tolist() == gym.make(spec).reset(seed=0)[0].tolist()
