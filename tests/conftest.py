import itertools
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from ldnn_cli.cli.main import app

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "ldnn_cli"]

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def ldnn(folder):
    """The command, run in this process and in an empty folder."""

    def run(*words, columns=200):
        result = CliRunner().invoke(
            app, list(map(str, words)), env={"COLUMNS": str(columns)}, catch_exceptions=False
        )
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run


@pytest.fixture
def counter_clock(monkeypatch):
    """Each reading takes 5 ms, so a time limit ends at the same step on every machine."""
    readings = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(readings) / 200)


def run_process(*words, **environment):
    done = subprocess.run(
        [*COMMAND, *map(str, words)], capture_output=True, env={**os.environ, **environment}, timeout=120
    )
    return Outcome(
        done.returncode, done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace")
    )


def interruptible(*words):
    """The command in a session of its own. A job started in the background hands on an ignored Ctrl-C."""
    restore = (
        "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); "
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    return subprocess.Popen(
        [sys.executable, "-c", restore, *COMMAND, *words],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def write(name, text):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def save_columns(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")
