"""The package as users get it: from a wheel, outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from support import ROOT

RESET = """
import gymnasium as gym, pormab_gym as pg
from pormab_gym.model import simulator
env = gym.make("PORMAB-v0"); env.reset(seed=0)
states = env.unwrapped._episodes.simulator.states
print(pg.__file__, states[0] @ range(10), len(simulator.start.stats.cache_hits))
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    for name in ("pormab_gym", "agents"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=folder, check=True, capture_output=True)
    with zipfile.ZipFile(next((folder / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def run(site, code, **environment):
    """Without `site`, Python reads no .pth file, and so cannot see the checkout."""
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    base = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-S", "-P", "-c", code]
    return subprocess.check_output(
        command, env=base | {"PYTHONPATH": path} | environment, text=True
    )


@pytest.mark.slow
def test_the_wheel_holds_every_file(site):
    for source, installed in (("pormab_gym", "pormab_gym"), ("agents", "pormab_agents")):
        files = (f for f in (ROOT / source).rglob("*.*") if "__pycache__" not in f.parts)
        assert [
            f for f in files if not (site / installed / f.relative_to(ROOT / source)).exists()
        ] == []
    assert "lp-update" in run(site, "from pormab_gym.cli.main import app; app(['list'])")


@pytest.mark.slow
def test_kernels_are_cached_even_where_the_install_cannot_be_written(site, tmp_path):
    cache = site / "pormab_gym" / "__pycache__"
    shutil.rmtree(cache, ignore_errors=True)
    cache.touch()  # a file in its place stops even root from writing there
    first, second = (run(site, RESET, XDG_CACHE_HOME=str(tmp_path)).split() for _ in "ab")
    assert first[0].startswith(str(site))
    assert (first[2], second[2]) == ("0", "1")
    assert run(site, RESET, XDG_CACHE_HOME=str(cache)).split() == first  # nowhere to cache at all


@pytest.mark.slow
def test_results_are_identical_on_one_thread_and_on_two():
    code = (
        "import pormab_gym as pg\n"
        "result = pg.evaluate(pg.make_problem(arms=400, types=4, horizon=30), 'lp-update', 100)\n"
        "print(result.upper_bound, result.returns.tolist())"
    )
    on_one_thread, on_two_threads = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"NUMBA_NUM_THREADS": n}
        )
        for n in "12"
    )
    assert on_one_thread == on_two_threads
