"""A progress bar on standard error, drawn only on a terminal."""

import os
import sys
from types import TracebackType

_CELLS = 20


class Progress:
    """One line that is redrawn in place, and wiped when its `with` block ends."""

    def __init__(self) -> None:
        self._visible = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"

    def show(self, label: str, fraction: float = 0.0) -> None:
        filled = round(_CELLS * fraction)
        self._draw(f"[{'#' * filled:-<{_CELLS}}] {fraction:4.0%} {label}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._draw("")

    def _draw(self, line: str) -> None:
        if self._visible:
            # A line that wraps cannot be redrawn. A terminal of unknown size reports 0 columns.
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            print(f"\r{line[: columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
