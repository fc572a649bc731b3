"""Build the real data sets into the cache. A set that is already there is left alone."""

import argparse

from bench.datasets.catalog import NAMES, ensure_built, load


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench datasets", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {', '.join(NAMES)}")
    for name in parser.parse_args().names or NAMES:
        if name not in NAMES:
            parser.error(f"no data set is called {name!r}; choose from {', '.join(NAMES)}")
        path = ensure_built(name)
        print(f"{load(name)}: {path}")


if __name__ == "__main__":
    main()
