"""Starting a job's processes on this machine, as torchrun would, and ending them all if one fails."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from brainenc.cli.job import Job

GRACE = 2.0  # seconds in which the others may say what went wrong


def run_in_several(command: str, job: Job, count: int) -> None:
    variables = _environment(count)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        workers = []
        for rank in range(count):
            own = variables | {"RANK": str(rank), "LOCAL_RANK": str(rank)}
            line = [sys.executable, "-P", "-m", "brainenc.cli.worker", str(Path(folder, str(rank)))]
            workers.append(worker := stack.enter_context(subprocess.Popen(line, stdin=subprocess.PIPE, env=own)))
            stack.callback(worker.kill)
            assert worker.stdin is not None
            with suppress(BrokenPipeError):  # its status will tell
                pickle.dump((command, replace(job, shared={})), worker.stdin)
                worker.stdin.flush()
        statuses = _awaited(workers)
        if any(statuses):
            raise ChildProcessError(_cause(statuses, sorted(Path(folder).iterdir())))


def _environment(count: int) -> dict[str, str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    defaults = {"OMP_NUM_THREADS": max(1, cores // count)} | (
        {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    )
    fixed = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
    fixed["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))  # so that every _target_ is found there too
    return {name: str(value) for name, value in {**defaults, **os.environ, **fixed}.items()}


def _awaited(workers: list[subprocess.Popen[bytes]]) -> list[int | None]:
    """The exit statuses, once all have ended or shortly after one has failed. None is for those that still run."""
    deadline = float("inf")
    while None in (statuses := [worker.poll() for worker in workers]) and time.monotonic() < deadline:
        if any(statuses):
            deadline = min(deadline, time.monotonic() + GRACE)
        time.sleep(0.05)
    return statuses


def _cause(statuses: list[int | None], messages: list[Path]) -> str:
    for rank, status in enumerate(statuses):
        if status is not None and status < 0:
            hint = ", perhaps for lack of memory" if -status == 9 else ""
            return f"process {rank} of {len(statuses)} was ended by a signal ({signal.strsignal(-status)}){hint}"
    if messages:
        return messages[0].read_text(encoding="utf-8")
    return f"a process of this run failed; the exit statuses were {statuses}"
