"""Print what a faiss-cpu release changed in the classes that faiss_tq/abi declares.

    python tools/compare_releases.py 1.16.0 1.16.1

A release is a version, which pip fetches, or a folder that holds an installed `faiss` package.
The exit code is 0 when no vtable or field list differs, and 1 otherwise. Needs binutils.
"""

import argparse
import difflib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

DECLARATIONS = Path(__file__).resolve().parents[1] / "faiss_tq" / "abi" / "faiss"
WORD = 8


def declared_classes() -> list[str]:
    text = "".join(path.read_text() for path in DECLARATIONS.rglob("*.h"))
    names = re.findall(r"^struct (\w+?)(?:Template<Index>)? [:{]", text, re.MULTILINE)
    return sorted(set(names))


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def vtables(library: Path) -> dict[str, list[str]]:
    """Each exported vtable's slots, read from the relocations that fill it at load time."""
    relocations = re.findall(
        r"^([0-9a-f]{16}) +\S+ +\S+ +[0-9a-f]{16} (.+) \+ 0$",
        output_of("readelf", "--relocs", "--wide", "--demangle", library),
        re.MULTILINE,
    )
    targets = {int(address, 16): name.replace("faiss::", "") for address, name in relocations}
    tables = re.findall(
        r"^(\w+) (\w+) \w vtable for faiss::(\w+?)(?:Template<faiss::Index>)?$",
        output_of("nm", "--dynamic", "--demangle", "--print-size", "--defined-only", library),
        re.MULTILINE,
    )
    # The first two words of a vtable are an offset and the type information.
    return {
        name: [
            targets.get(int(start, 16) + offset, "(not exported)")
            for offset in range(2 * WORD, int(size, 16), WORD)
        ]
        for start, size, name in tables
    }


def fields(package: Path) -> dict[str, list[str]]:
    """Each class's fields: their order from SWIG's proxies, their types from its error messages."""
    messages = (package / "_swigfaiss.abi3.so").read_bytes().decode("latin-1")
    types = dict(re.findall(r"in method '(\w+)_set', argument 2 of type '([^']+)'", messages))
    classes = re.findall(
        r"(?ms)^class (\w+)\((.*?)^# Register", (package / "swigfaiss.py").read_text()
    )
    return {
        name: [
            f"{field}: {types.get(f'{name}_{field}', '(read-only)')}"
            for field in re.findall(r"(?m)^    (\w+) = property\(_swigfaiss", body)
        ]
        for name, body in classes
    }


def describe(folder: Path) -> dict[str, list[str]]:
    facts = {
        "slots": vtables(folder / "faiss" / "libfaiss.so"),
        "fields": fields(folder / "faiss"),
    }
    return {
        f"{name}, {kind}": facts[kind].get(name, [])
        for name in declared_classes()
        for kind in facts
    }


def locate(release: str, scratch: Path) -> Path:
    if Path(release).is_dir():
        return Path(release)
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    output_of(*install, scratch / release, f"faiss-cpu=={release}")
    return scratch / release


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("old")
    parser.add_argument("new")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        old = describe(locate(arguments.old, Path(scratch)))
        new = describe(locate(arguments.new, Path(scratch)))

    changed = [title for title in old if old[title] != new[title]]
    for title in changed:
        print(title)
        for line in list(difflib.unified_diff(old[title], new[title], n=1, lineterm=""))[2:]:
            print("   ", "..." if line.startswith("@@") else line)
    if not changed:
        print("The declared classes have the same virtual functions and fields.")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(main())
