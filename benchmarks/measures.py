"""Seconds and peak memory of a whole command. The host's memory is known on Linux only."""

import subprocess
import sys
import time

from brainenc.check.measures import Timing, host_gb

# getrusage would report the parent's peak, which a child inherits.
COMMAND = """
import pathlib, sys
from brainenc.cli.main import main

code = main()  # as the installed command calls it
status = pathlib.Path("/proc/self/status")
print(status.read_text() if status.exists() else "")
sys.exit(code)
"""


def measured_command(*arguments: str) -> Timing:
    """A brainenc command in a process of its own. Its peak is the host's, imports included."""
    start = time.perf_counter()
    printed = subprocess.run([sys.executable, "-c", COMMAND, *arguments], check=True, stdout=subprocess.PIPE).stdout
    return Timing([time.perf_counter() - start], None, host_gb("VmHWM", printed.decode(errors="replace")))
