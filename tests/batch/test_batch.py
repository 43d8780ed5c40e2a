import csv
import json
import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest

import ldnn_cli
from ldnn_cli.batch import cluster, pool, remote
from ldnn_cli.batch.jobs import Job, Planned
from ldnn_cli.batch.runner import Store
from ldnn_cli.report.batch_tables import Entry
from ldnn_cli.solver.result import Result
from tests.conftest import COMMAND, ROOT, interruptible, write

GROWTH = "parameters: {k: 1}\nequation: y(x) = 1 + k*int(y(s), s, 0, x)\nexact: exp(k*x)\n"


def test_a_mixed_batch(ldnn, folder):
    write("set/a/same.yaml", GROWTH + 'name: "../../=cmd|<b>&\\x01"')
    write("set/b/same.yml", GROWTH.replace("exp(k*x)", "x"))
    write("set/c.yaml", "equation: y(x) = (")
    write("set/d.yaml", "equation: y(x) = 1 + int(y(s), s, 0, x)\nsolver: {time_limit: 1e-9}")
    write("set/.hidden/e.yaml", "not read")
    outcome = ldnn(
        "batch",
        "set",
        "set/c.yaml",
        "--json",
        "--out",
        "out",
        "--junit",
        "j.xml",
        "--markdown",
        "s.md",
        "-o",
        "t.csv",
    )
    results = json.loads(outcome.out)["results"]
    assert outcome.status == 2
    assert [(r["status"], r["passed"]) for r in results] == [
        ("converged", True),
        ("converged", False),
        ("invalid", False),
        ("failed", False),
    ]
    assert results[3]["cause"] == "time-limit"
    assert results[0]["values"] == ldnn_cli.solve("set/a/same.yaml").report().values
    assert len(list(Path("out").glob("*.json"))) == 4
    assert {path.name for path in folder.iterdir()} == {"set", "out", "j.xml", "s.md", "t.csv"}
    suite = ElementTree.parse("j.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["4", "2", "1"]
    assert suite.find("testcase").get("name") == "../../=cmd|<b>& "
    assert r"=cmd\|&lt;b&gt;&amp;" in Path("s.md").read_text()


def test_a_sweep_gives_one_tidy_table(ldnn):
    path = write("p.yaml", GROWTH.replace("{k: 1}", "{k: 1, c: 0}") + "name: =1+1")
    outcome = ldnn("batch", path, "--sweep", "k=-1:1:3", "--sweep", "c=5,6", "--at", "0.5,1", "--jobs", "1")
    rows = list(csv.DictReader(outcome.out.splitlines()))
    assert (outcome.status, len(rows), rows[0]["name"]) == (0, 12, "'=1+1")
    assert {(row["k"], row["c"]) for row in rows} == {
        (k, c) for k in ("-1.0", "0.0", "1.0") for c in ("5.0", "6.0")
    }
    assert all(float(row["y"]) == pytest.approx(np.exp(float(row["k"]) * float(row["x"]))) for row in rows)


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_resume_after_ctrl_c_redoes_only_what_is_missing_or_changed(ldnn):
    for index in range(14):
        write(f"set/{index:02}.yaml", GROWTH)
    words = ["batch", "set", "--out", "out", "--jobs", "1"]
    with interruptible(*words) as process:
        wait_for(lambda: len(list(Path("out").glob("*.json"))) >= 3)
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    done = sorted(Path("out").glob("*.json"))
    write("set/00.yaml", GROWTH.replace("k: 1", "k: 2"))
    write("set/01.yaml", "# only a comment\n" + GROWTH)
    write(done[2], "{damaged")
    outcome = ldnn(*words, "--resume")
    assert (outcome.status, outcome.err.count("(kept)")) == (0, len(done) - 2)
    assert "01.yaml: converged (kept)" in outcome.err
    assert "(kept)" not in ldnn("batch", "set/05.yaml", "--out", "out", "--resume", "--seed", "1").err


def test_a_stored_result_of_format_1_still_opens():
    result = Result.from_json(json.loads((ROOT / "tests" / "stored" / "batch-result-1.json").read_text()))
    assert (result.status, result.points, result.errors.max < 1e-13) == ("converged", {"x": [0, 1]}, True)


def test_a_killed_or_stuck_worker_costs_one_job(monkeypatch):
    quick, slow = ldnn_cli.load("exp2"), {"preset": "paper"}

    def jobs():
        yield Job(0, quick, {}, None)
        for signal_number, limit in ((signal.SIGKILL, 300), (signal.SIGSTOP, 0.1)):
            os.kill(multiprocessing.active_children()[0].pid, signal_number)
            yield Job(1, quick, {**slow, "time_limit": limit}, None)
            yield Job(2, quick, {}, None)

    monkeypatch.setattr(pool, "_GRACE", 2.0)
    outcomes = [result.cause or result.status for _, result in pool.run_locally(jobs(), 1)]
    assert outcomes == ["converged", "crash", "converged", "time-limit", "converged"]


def free_port():
    with socket.socket() as perturbation:
        perturbation.bind(("127.0.0.1", 0))
        return perturbation.getsockname()[1]


def test_an_unreachable_scheduler_is_a_clear_error(folder):
    done = subprocess.run(
        [*COMMAND, "batch", write("p.yaml", GROWTH), "--scheduler", f"tcp://127.0.0.1:{free_port()}"],
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 2
    assert "cannot reach a Dask scheduler" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.fixture
def dask_cluster(folder):
    """A scheduler and two workers on this machine, and a way to start further processes."""
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*words, **options):
            process = stack.enter_context(
                subprocess.Popen(words, **{"stderr": subprocess.DEVNULL, **options})
            )
            stack.callback(process.kill)
            return process

        def listening():
            with socket.socket() as perturbation:
                return perturbation.connect_ex(("127.0.0.1", port)) == 0

        scheduler = start(*dask, "scheduler", "--port", str(port), *local)
        workers = [start(*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local) for _ in range(2)]
        wait_for(listening)
        yield address, scheduler, workers, start


def test_ctrl_c_stops_a_cluster_s_jobs_and_a_dead_scheduler_is_named(dask_cluster):
    def is_a_solver(child):
        try:
            return "spawn_main" in " ".join(child.cmdline())
        except psutil.NoSuchProcess:  # A worker also runs short programs, which may have ended by now.
            return False

    def solvers():
        children = (child for worker in workers for child in psutil.Process(worker.pid).children())
        return list(filter(is_a_solver, children))

    address, scheduler, workers, start = dask_cluster
    write("slow.yaml", GROWTH + "solver: {preset: paper, adam_steps: 1000000, time_limit: 100}")
    with interruptible("batch", "slow.yaml", "--scheduler", address, "-q") as batch:
        wait_for(solvers)
        (child,) = solvers()
        batch.send_signal(signal.SIGINT)
        assert batch.stderr.read() == "Interrupted.\n"
    wait_for(lambda: not child.is_running())
    batch = start(
        *COMMAND,
        "batch",
        "slow.yaml",
        "--scheduler",
        address,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_for(solvers)
    scheduler.kill()
    out, err = batch.communicate(timeout=120)
    assert batch.returncode == 2 and "is gone" in err and "Install" not in out + err


def test_a_cluster_loses_no_result_when_a_worker_is_killed(dask_cluster):
    address, _, workers, start = dask_cluster
    # The workers run elsewhere, so the problem's relative paths mean nothing to them.
    write("private/f.csv", "0,1\n1,1\n")
    write("private/p.yaml", GROWTH.replace("= 1 +", "= f(x) +") + "functions: {f: f.csv}")
    words = [
        "batch",
        "p.yaml",
        "--scheduler",
        address,
        "--sweep",
        "k=0.1:2:40",
        "--out",
        "out",
        "--json",
        "--at",
        "1",
    ]
    batch = start(*COMMAND, *words, cwd="private", stdout=subprocess.PIPE)
    wait_for(lambda: len(list(Path("private/out").glob("*.json"))) >= 6)
    workers[0].kill()
    results = json.loads(batch.communicate(timeout=120)[0])["results"]
    assert batch.returncode == 0
    assert [r["values"]["y"][0] for r in results] == pytest.approx(np.exp(np.linspace(0.1, 2, 40)), rel=1e-12)
    assert (
        results[-1]["values"]
        == ldnn_cli.solve(ldnn_cli.load("private/p.yaml", {"k": 2})).report(np.array([[1.0]])).values
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_ended_batch_reports_what_has_finished(folder, number):
    write("set/a.yaml", GROWTH)
    for name in "bc":
        write(f"set/{name}.yaml", GROWTH + "solver: {preset: paper}")
    with interruptible("batch", "set", "--out", "out", "--jobs", "1", "--junit", "r.xml") as process:
        wait_for(lambda: list(Path("out").glob("*.json")))
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    suite = ElementTree.parse("r.xml").find("testsuite")
    assert (process.returncode, suite.get("tests"), suite.get("skipped")) == (128 + number, "3", "2")
    assert [case.find("skipped") is not None for case in suite] == [False, True, True]


def test_summaries_have_no_carets_and_no_repeats(ldnn):
    shown = ldnn(
        "batch",
        write("p.yaml", "parameters: {k: 1}\nequation: y(x) = k + * 2"),
        "--sweep",
        "k=1,2",
        "--format",
        "table",
    ).out
    assert "^" not in shown
    assert shown.count("Fix:") == 1


def test_a_store_on_another_drive(folder, monkeypatch):
    def no_way(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    store, run = Store(Path("out")), Planned(Path("p.yaml"), {})
    monkeypatch.setattr(os.path, "relpath", no_way)
    store.save(run, Entry("p.yaml", {}, Result("p", "ldnn", "converged")), "print")
    assert store.find(run, "print").status == "converged"


def test_a_remote_job_checks_the_release_and_is_stopped_when_overdue(monkeypatch):
    job, hurried = (Job(0, ldnn_cli.load("exp2"), own, None) for own in ({}, {"time_limit": 0.5}))
    with pytest.raises(RuntimeError, match="and not 0"):
        remote.run_for("0.9", b"")
    monkeypatch.setattr(pool, "_GRACE", 2.0)
    result = remote.run_for(ldnn_cli.__version__, pickle.dumps(job))
    assert (result.status, result.tolerance) == ("converged", 1e-10)
    os.kill((child := remote._idle[0].process).pid, signal.SIGSTOP)
    assert "the worker was stopped" in remote.run_for(ldnn_cli.__version__, pickle.dumps(hurried)).message
    assert not child.is_alive()


def test_a_dead_idle_child_costs_no_job():
    job = pickle.dumps(Job(0, ldnn_cli.load("exp2"), {"method": "spectral"}, None))
    assert remote.run_for(ldnn_cli.__version__, job).status == "converged"
    (child := remote._idle[-1].process).kill()
    child.join()
    assert remote.run_for(ldnn_cli.__version__, job).status == "converged"
    remote._idle.pop().stop()


def test_a_worker_of_another_release_is_refused(monkeypatch):
    class Client:
        def run(self, function, on_error):
            return {"tcp://node:1": function()}

    cluster._check_releases(Client())
    monkeypatch.setattr(ldnn_cli, "__version__", "0.9")
    with pytest.raises(ldnn_cli.ProblemError, match="node:1 has ldnn 0"):
        cluster._check_releases(Client())
