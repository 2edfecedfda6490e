"""What the kernels assume of Numba."""

import os
import subprocess
import sys

import gymnasium as gym
import pytest

from pormab_gym.model import simulator

KERNEL = """
import pathlib, sys, time
import numpy as np
from pormab_gym._jit.decorators import kernel
from constants import SHIFT

@kernel
def first(array):
    return array[0] + SHIFT

def wait_for(name):
    while not pathlib.Path(name).exists():
        time.sleep(0.01)

def call(kind):
    print(first(np.arange(3, 6).astype(kind)), len(first.stats.cache_hits))
"""
# Both look at the empty cache before either writes. The first to write is the last to finish.
RACE = """
import os, sys
from mine import *
kind, replace, writes = sys.argv[1], os.replace, []
def in_turn(*paths):
    writes.append(paths)
    pathlib.Path(f"{kind} {len(writes)}").touch()
    if len(writes) == 1:
        wait_for("float64 1" if kind == "int32" else "int32 wrote")
    elif kind == "int32":
        wait_for("float64 done")
    replace(*paths)
    pathlib.Path(f"{kind} wrote").touch()
os.replace = in_turn
call(kind)
pathlib.Path(f"{kind} done").touch()
"""


def start(folder, code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-B", "-c", code, *arguments],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")},
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    try:
        return process.communicate(timeout=120)[0].split()
    finally:
        process.kill()


@pytest.mark.slow
def test_processes_that_fill_one_cache_never_load_anothers_kernel(tmp_path):
    (tmp_path / "mine.py").write_text(KERNEL)
    (tmp_path / "constants.py").write_text("SHIFT = 0")
    racers = [start(tmp_path, RACE, kind) for kind in ("int32", "float64")]
    assert list(map(output, racers)) == [["3", "0"], ["3.0", "0"]]
    both = "from mine import call; call('float64'); call('int32')"
    assert output(start(tmp_path, both)) == ["3.0", "1", "3", "2"]
    for file in (tmp_path / "cache").rglob("first*"):
        file.write_bytes(file.read_bytes()[:-100])
    assert output(start(tmp_path, both)) == ["3.0", "0", "3", "0"]
    (tmp_path / "constants.py").write_text("SHIFT = 1")
    assert output(start(tmp_path, both)) == ["4.0", "0", "4", "0"]


@pytest.mark.slow
def test_the_env_steps_alike_when_numba_drops_its_private_option(tmp_path):
    code = """
from numba.core.cpu import CPUTargetOptions
del CPUTargetOptions.__mro__[1]._nrt
import gymnasium as gym
env = gym.make("pormab_gym:PORMAB-v0"); env.reset(seed=0)
print(*env.step([1] * 10)[0])
"""
    env = gym.make("PORMAB-v0")
    env.reset(seed=0)
    assert list(map(int, output(start(tmp_path, code)))) == env.step([1] * 10)[0].tolist()
    assert simulator.find_fault.targetoptions["_nrt"] is False  # here it is still used
