import os
import signal
import subprocess
import sys
from pathlib import Path

# The threads of PyTorch and BLAS would spin on the core of another test. BLAS reads this setting
# when NumPy is imported, so it comes first.
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
from hypothesis import HealthCheck, settings

from pormab_gym.cli.main import main

os.environ["PORMAB_CACHE"] = "off"  # for commands that tests start, too

# Seeded and quick. The first example may compile kernels, so there is no deadline.
settings.register_profile(
    "suite",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("suite")
# For a deeper search by hand: pytest --hypothesis-profile=deep
settings.register_profile(
    "deep", settings.get_profile("suite"), derandomize=False, max_examples=1500
)


@pytest.fixture
def pormab(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder: (exit status, output, errors)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pormab", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def launch(tmp_path):
    """Starts an installed command as a process of its own, and ends it after the test."""
    processes = []

    def start(command, *arguments):
        process = subprocess.Popen(
            [Path(sys.executable).with_name(command), *map(str, arguments)],
            cwd=tmp_path,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE if command == "pormab" else subprocess.DEVNULL,
            text=True,
            env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)},
            # A shell's background job ignores Ctrl-C, and its children would inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        with process:  # closes its pipes, and waits
            pass
