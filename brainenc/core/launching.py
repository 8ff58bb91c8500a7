"""The one way in which brainenc starts processes: as torchrun would, on this machine, ending them all if one fails."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from brainenc.core.errors import LostProcessError, portable

T = TypeVar("T")

GRACE = 2.0  # seconds in which the others may say what went wrong


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into `SystemExit`, so that temporary files are removed as they are after Ctrl-C."""

    def leave(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the cleaning short
        raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with ExitStack() as stack:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) == signal.SIG_DFL:  # nohup, or a program that calls us, has its own wish
                signal.signal(number, leave)
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield


def run_in_processes(work: Callable[[], T], count: int) -> T:
    """Run `work` in `count` new processes, and return the first one's result.

    An error in any of them is raised here.
    """
    variables = _environment(count)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        files = [Path(folder, str(rank)) for rank in range(count)]
        workers = []
        for rank, file in enumerate(files):
            line = [sys.executable, "-P", "-m", "brainenc.core.launching", str(file)]
            ranks = {"RANK": str(rank), "LOCAL_RANK": str(rank)}
            worker = stack.enter_context(subprocess.Popen(line, stdin=subprocess.PIPE, env=variables | ranks))
            stack.callback(worker.kill)
            workers.append(worker)
        stack.callback(_ask_to_end, workers)
        for worker in workers:
            assert worker.stdin is not None
            with suppress(BrokenPipeError):  # its status will tell
                pickle.dump(_packed(work), worker.stdin)
                worker.stdin.flush()
        statuses = _awaited(workers)
        if any(statuses):
            raise _cause(statuses, files)
        return pickle.loads(files[0].read_bytes())


def _packed(value: object) -> bytes:
    import cloudpickle  # only work in several processes needs it, and a GPU machine may lack it

    return bytes(cloudpickle.dumps(value))


def _environment(count: int) -> dict[str, str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    defaults = {"OMP_NUM_THREADS": str(max(1, cores // count))}
    if sys.platform == "linux":
        defaults["GLOO_SOCKET_IFNAME"] = "lo"
    fixed = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
    fixed["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))  # so that every class is found there too
    return {name: str(value) for name, value in {**defaults, **os.environ, **fixed}.items()}


def _awaited(workers: list[subprocess.Popen[bytes]]) -> list[int | None]:
    """Wait until all workers end, or shortly after one fails. Returns exit statuses, None for those that still run."""
    deadline = float("inf")
    while None in (statuses := [worker.poll() for worker in workers]) and time.monotonic() < deadline:
        if any(statuses):
            deadline = min(deadline, time.monotonic() + GRACE)
        time.sleep(0.05)
    return statuses


def _ask_to_end(workers: list[subprocess.Popen[bytes]]) -> None:
    """Give those that still run a moment to remove their temporary files, before they are killed."""
    for worker in workers:
        worker.terminate()
    deadline = time.monotonic() + GRACE
    while any(worker.poll() is None for worker in workers) and time.monotonic() < deadline:
        time.sleep(0.05)


def _cause(statuses: list[int | None], files: list[Path]) -> Exception:
    for rank, status in enumerate(statuses):
        if status is not None and status < 0:
            hint = ", perhaps for lack of memory" if -status == 9 else ""
            name = signal.strsignal(-status)
            return ChildProcessError(f"process {rank} of {len(statuses)} was ended by a signal ({name}){hint}")
    for status, file in zip(statuses, files, strict=True):
        if status == 1 and file.exists():
            return pickle.loads(file.read_bytes())
    return ChildProcessError(f"a process of this run failed; the exit statuses were {statuses}")


def _end_with_parent() -> None:
    """Exit as soon as the parent ends. Its pipe closes however that happens."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _work_as_child(outcome: Path) -> int:
    """Run the work that comes on stdin, and write its result or its error to a file."""
    packed = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        outcome.write_bytes(_packed(pickle.loads(packed)()))
    except LostProcessError:  # the cause is another's
        return 3
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        error.add_note(traceback.format_exc())
        outcome.write_bytes(pickle.dumps(portable(error)))
        return 1
    return 0


if __name__ == "__main__":
    with unwinding_on_signals():
        sys.exit(_work_as_child(Path(sys.argv[1])))
