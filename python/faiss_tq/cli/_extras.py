"""The packages that only some commands need."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """A package of one of faiss-tq's extras is not installed."""

    def __init__(self, package: str, extra: str, purpose: str) -> None:
        super().__init__(
            f"{purpose} needs {package}, which is not installed. "
            f"Run `pip install {package}`, or install faiss-tq with its [{extra}] extra."
        )


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to get it. `purpose` is the subject of that sentence."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise MissingExtraError(package, extra, purpose) from None
