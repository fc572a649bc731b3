"""Links code from a new GCC so that it runs on the libstdc++ of manylinux_2_28.

The linker is shown a libstdc++.so with only the symbols that such a system has, and then the static
library for the few newer ones. Red Hat's toolsets do the same. Linking all of it statically would
give the process two C++ runtimes, and exceptions pass between FAISS and the plugin.
"""

import re
from collections import defaultdict
from pathlib import Path

from toolchain import program, run

NEWEST_ALLOWED = {"GLIBCXX": (3, 4, 24), "CXXABI": (1, 3, 11)}
SYMBOL = re.compile(r"^\w+ (\w) (\w+)@@(GLIBCXX|CXXABI)_([\d.]+)$", re.MULTILINE)


def old_symbols(listing: str) -> dict[str, dict[str, str]]:
    """The allowed symbols in the output of `nm --dynamic`: by version, each one's ELF type."""
    versions: dict[str, dict[str, str]] = defaultdict(dict)
    for letter, name, family, number in SYMBOL.findall(listing):
        if tuple(map(int, number.split("."))) <= NEWEST_ALLOWED[family]:
            versions[f"{family}_{number}"][name] = _type_of(name, letter)
    return versions


def _type_of(name: str, letter: str) -> str:
    # nm has no letter for thread-local variables. These two serve std::call_once.
    if name in ("_ZSt11__once_call", "_ZSt15__once_callable"):
        return "tls_object"
    return "function" if letter in "TWi" else "object"


def write_library(architecture: str, folder: Path) -> None:
    """Write a libstdc++.so into a folder, for the linker's -L. It is never loaded."""
    compiler = program(architecture, "g++")
    shared, static = (
        run(compiler, f"-print-file-name=libstdc++.{suffix}", capture=True).strip()
        for suffix in ("so", "a")
    )
    listing = run(program(architecture, "nm"), "--dynamic", "--defined-only", shared, capture=True)

    assembly, script = [], []
    for version, symbols in old_symbols(listing).items():
        script.append(f"{version} {{ {'; '.join(symbols)}; }};\n")
        for name, kind in symbols.items():
            section = {"function": ".text", "object": ".data", "tls_object": ".section .tbss"}[kind]
            assembly.append(f"{section}\n.globl {name}\n.type {name}, %{kind}\n{name}: .zero 8\n")
    (folder / "symbols.s").write_text("".join(assembly))
    (folder / "symbols.map").write_text("".join(script))

    stub = folder / "libstdc++.so.6"
    options = [f"-Wl,-soname={stub.name}", f"-Wl,--version-script={folder / 'symbols.map'}"]
    run(compiler, "-shared", "-nostdlib", *options, folder / "symbols.s", "-o", stub)
    (folder / "libstdc++.so").write_text(f'INPUT("{stub}" "{static}")\n')
