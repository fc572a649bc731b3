"""Build the sdist, and from it the manylinux_2_28 wheels, into build/wheelhouse.

    python tools/build_wheels.py [--only aarch64]

It needs micromamba, and neither Docker nor a compiler. CMAKE_ARGS passes options on to CMake.
"""

import argparse
import json
import os
import shlex
import shutil
import sys
from pathlib import Path

import old_libstdcxx
from toolchain import (
    CONDA_PLATFORMS,
    GLIBC,
    PYTHON,
    ROOT,
    WHEELHOUSE,
    WORK,
    empty_folder,
    install_tools,
    platform_tag,
    program,
    run,
)


def only_entry(folder: Path) -> Path:
    (entry,) = folder.iterdir()
    return entry


def build(kind: str, source: Path, folder: Path, environment: dict[str, str]) -> Path:
    options = [f"--{kind}", "--no-isolation", f"--outdir={empty_folder(folder)}"]
    run(PYTHON, "-m", "build", *options, source, environment=environment)
    return only_entry(folder)


def compile_wheel(sdist: Path, architecture: str, folder: Path) -> Path:
    run("tar", "-xf", sdist, "-C", empty_folder(folder / "source"))
    libraries = empty_folder(folder / "lib")
    old_libstdcxx.write_library(architecture, libraries)
    options = [
        "-DCMAKE_SYSTEM_NAME=Linux",
        f"-DCMAKE_SYSTEM_PROCESSOR={architecture}",
        f"-DCMAKE_CXX_COMPILER={program(architecture, 'g++')}",
        f"-DCMAKE_MODULE_LINKER_FLAGS={shlex.quote(f'-L{libraries}')} -Wl,--gc-sections",
    ]
    # The flags of the shell, such as -march=native, must not reach a wheel for other machines.
    environment = {
        "CMAKE_ARGS": f"{shlex.join(options)} {os.environ.get('CMAKE_ARGS', '')}",
        "CXXFLAGS": "",
        "LDFLAGS": "",
    }
    return build("wheel", only_entry(folder / "source"), folder / "compiled", environment)


def make_portable(wheel: Path, architecture: str, folder: Path) -> Path:
    """Tag the wheel, and take the paths of this machine out of it.

    auditwheel wants each needed library to be in the wheel, but libfaiss.so comes from faiss-cpu.
    The wheel gets an empty one. It is never used: a library that is loaded already goes first.
    """
    run("wheel", "unpack", "--dest", empty_folder(folder / "unpacked"), wheel)
    tree = only_entry(folder / "unpacked")
    libraries = tree / "faiss_tq" / "_lib"
    empty = ["-shared", "-nostdlib", "-s", "-Wl,-soname=libfaiss.so", "-xc++", os.devnull]
    run(program(architecture, "g++"), *empty, "-o", libraries / "libfaiss.so")
    for library in libraries.iterdir():
        run("patchelf", "--set-rpath", "$ORIGIN", library)

    packed = empty_folder(folder / "packed")
    run("wheel", "pack", "--dest-dir", packed, tree)
    tag = f"--platform-tag={platform_tag(architecture)}"
    run("wheel", "tags", "--remove", tag, only_entry(packed))
    return only_entry(packed)


def audit(wheel: Path) -> None:
    # `auditwheel show` succeeds whatever it finds, so its verdict must be read.
    report = json.loads(run("auditwheel", "show", "--json", wheel, capture=True))
    family, *version = report["overall_tag"].split("_")[:3]
    if family != "manylinux" or [*map(int, version)] > [*map(int, GLIBC.split("."))]:
        sys.exit(
            f"error: auditwheel allows only {report['overall_tag']} for {wheel}. It needs the "
            f"versions {report['versioned_symbols']} and the libraries {report['external_libs']}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=CONDA_PLATFORMS, help="build for one architecture")
    only = parser.parse_args().only

    install_tools()
    sdist = build("sdist", ROOT, WORK / "sdist", {})
    products = [sdist]
    for architecture in [only] if only else CONDA_PLATFORMS:
        folder = WORK / architecture
        wheel = make_portable(compile_wheel(sdist, architecture, folder), architecture, folder)
        audit(wheel)
        products.append(wheel)

    empty_folder(WHEELHOUSE)
    for product in products:
        print(shutil.copy(product, WHEELHOUSE))


if __name__ == "__main__":
    main()
