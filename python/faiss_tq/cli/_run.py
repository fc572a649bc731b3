"""`faiss-tq run`: a script that has never heard of TQ, with the plugin registered."""

import argparse
import importlib.util
import os
import runpy
import sys

from faiss_tq.cli._errors import Exit

SUMMARY = "run a Python script with the TQ spellings registered in faiss"
DESCRIPTION = (
    "Run SCRIPT as `python SCRIPT ARGS...` would, after `import faiss_tq`. Everything after SCRIPT "
    "goes to the script, and the exit code is the script's."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [-h] [-m] SCRIPT [ARGS ...]"
    parser.add_argument("-m", dest="module", action="store_true", help="SCRIPT is a module's name")
    # As one remainder, the script's arguments keep even a leading "--".
    parser.add_argument(
        "words", nargs=argparse.REMAINDER, metavar="SCRIPT [ARGS ...]", help="what to run"
    )
    parser.set_defaults(refuse=parser.error)


def run(args: argparse.Namespace) -> int:
    """Importing this package has registered the plugin, so all that is left is to be `python`."""
    words = args.words[1:] if args.words[:1] == ["--"] else args.words
    if not words:
        args.refuse("name a script to run")
    script = words[0]
    sys.argv = list(words)
    if args.module:
        sys.path.insert(0, os.getcwd())
        if importlib.util.find_spec(script.partition(".")[0] or "?") is None:
            args.refuse(f"there is no module named {script!r}")
        runpy.run_module(script, run_name="__main__", alter_sys=True)
    else:
        if not os.path.exists(script):
            args.refuse(f"there is no script at {script}")
        sys.path.insert(0, os.path.dirname(os.path.realpath(script)))
        # An absolute __file__ stays right when the script changes its folder.
        runpy.run_path(os.path.abspath(script), run_name="__main__")
    return Exit.OK
