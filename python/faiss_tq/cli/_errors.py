"""How a command ends: its exit codes, and FAISS's errors in a user's words."""

import re
from enum import IntEnum


class Exit(IntEnum):
    """argparse adds 2, for a wrong command line. The last two are 128 plus a signal's number."""

    OK = 0
    FAILED = 1
    RECALL_NOT_REACHED = 3
    INTERRUPTED = 130
    OUTPUT_CLOSED = 141


def cause(error: BaseException) -> str:
    """Return an error's message, less the C++ function, line and condition that FAISS adds."""
    if isinstance(error, MemoryError):
        return "out of memory"
    message = re.sub(r"Error in .*? at \S+:\d+: (Error: '.*?' failed: )?", "", str(error))
    return message.strip()
