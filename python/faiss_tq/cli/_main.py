"""The parser of the command line, and the one place where errors become exit codes."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import metadata

import faiss

from faiss_tq.cli import _build, _demo, _eval, _info, _run
from faiss_tq.cli._errors import Exit, cause
from faiss_tq.cli._extras import MissingExtraError

_COMMANDS = {"build": _build, "demo": _demo, "eval": _eval, "info": _info, "run": _run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run `faiss-tq` on `argv`, by default the process's arguments, and return its exit code."""
    args = _parser().parse_args(argv)
    if args.command == "run":
        # A script's errors are its own, and keep their tracebacks.
        return _run.run(args)
    try:
        code: int = _COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.OUTPUT_CLOSED
    except (ValueError, OSError, RuntimeError, MemoryError, MissingExtraError) as error:
        print(f"faiss-tq {args.command}: {cause(error)}", file=sys.stderr)
        return Exit.FAILED
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="faiss-tq",
        description="Build, measure and inspect TQ indexes for FAISS.",
        epilog="Exit codes: 0 done, 1 failed, 2 wrong usage, 3 --recall not reached.",
    )
    parser.add_argument("--version", action="version", version=_versions())
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.SUMMARY, description=module.DESCRIPTION)
        )
    return parser


def _versions() -> str:
    try:
        ours = metadata.version("faiss-tq")
    except metadata.PackageNotFoundError:
        ours = "(not installed)"
    return f"faiss-tq {ours}, FAISS {faiss.__version__}"
