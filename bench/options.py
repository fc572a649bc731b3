"""The command-line options that the benchmarks share."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from bench.datasets import NAMES, cache_dir

DATASET_HELP = f"one of {', '.join(NAMES)}, or an ann-benchmarks HDF5 file"


def positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def percent(text: str) -> float:
    if not 1 < float(text) <= 100:
        raise argparse.ArgumentTypeError(f"{text} is not a percentage above 1, such as 90")
    return float(text)


def program() -> str:
    """Return the words that start this command, also when it was run as a module of its own."""
    path = Path(sys.argv[0])
    name = path.parent.name if path.stem == "__main__" else path.stem
    return f"python -m bench {name.replace('_', '-')}"


def base_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options of every benchmark."""
    parser = argparse.ArgumentParser(
        prog=program(),
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--size", type=positive, help="use a sample of this many base vectors")
    parser.add_argument(
        "--output",
        type=Path,
        default=cache_dir() / "results",
        help="the folder for results (default: %(default)s)",
    )
    return parser


def index_parser(
    description: str | None, repeats: int | None = 3, lists: str = "the root"
) -> argparse.ArgumentParser:
    """Return a parser for a benchmark of one index on one set, timed unless `repeats` is None."""
    parser = base_parser(description)
    parser.add_argument("dataset", nargs="?", default="photo-sift", help=DATASET_HELP)
    parser.add_argument(
        "--ours", default="TQ4s", help="the factory string after IVF<n>, (default: %(default)s)"
    )
    parser.add_argument("--nlist", type=positive, help=f"default: about {lists} of the set's size")
    if repeats is not None:
        add_repeats(parser, repeats)
    return parser


def add_flag(
    parser: argparse.ArgumentParser,
    flag: str,
    default: object,
    meaning: str,
    kind: Callable[[str], object] = positive,
) -> None:
    """Add a flag whose help shows its default. If that is a list, the flag takes several values."""
    count = "+" if isinstance(default, list) else None
    text = f"{meaning} (default: %(default)s)"
    parser.add_argument(flag, type=kind, nargs=count, default=default, help=text)


def add_repeats(parser: argparse.ArgumentParser, default: int) -> None:
    add_flag(parser, "--repeats", default, "keep the best of this many timings")


def add_building(parser: argparse.ArgumentParser) -> None:
    building = parser.add_mutually_exclusive_group().add_argument
    building("--build-only", action="store_true", help="cache the peers' indexes and stop")
    building("--no-build", action="store_true", help="leave out, and list, the peers not cached")


def add_keep(parser: argparse.ArgumentParser) -> None:
    meaning = "save our filled index there, or read the one that an earlier run saved"
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help=meaning)


def add_threads(parser: argparse.ArgumentParser) -> None:
    add_flag(parser, "--threads", 2, "threads that build")


def run(main: Callable[[], None]) -> None:
    """Run a benchmark, ending with a message in place of a traceback when its input is bad."""
    try:
        main()
    except (FileNotFoundError, ValueError) as error:
        sys.exit(f"error: {error}")
