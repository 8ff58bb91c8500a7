"""One of the processes that `processes` starts. Its job comes on stdin, and a mistake goes to the named file."""

import os
import pickle
import sys
import threading
from pathlib import Path

from brainenc.cli.execution import execute
from brainenc.cli.messages import MISTAKES, line_for
from brainenc.core.outputs import write_text
from brainenc.core.processes import LostProcessError


def _end_with_parent() -> None:
    """The pipe closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> int:
    command, job = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        execute(command, job)
    except LostProcessError:  # the cause is another's
        return 3
    except KeyboardInterrupt:
        return 130
    except MISTAKES as error:
        write_text(Path(sys.argv[1]), line_for(error, command))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
