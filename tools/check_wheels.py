"""Run the two wheels in build/wheelhouse on glibc 2.28, with PyPI's faiss-cpu for each.

    python tools/check_wheels.py [RELEASE...]

For each release of faiss-cpu, by default the newest, both wheels pass the import's layout check,
search and save indexes. Each then reads the other's files, and must get the other's results.
The wheel for the other architecture runs under qemu, which Debian has as qemu-user.
"""

import argparse
import platform
import runpy
import shutil
import sys
from pathlib import Path

from toolchain import (
    CONDA_PLATFORMS,
    GLIBC,
    ROOT,
    TOOLS,
    WHEELHOUSE,
    WORK,
    create_environment,
    empty_folder,
    install_tools,
    pip_install,
    platform_tag,
    run,
    triplet,
)

RELEASES = list(runpy.run_path(str(ROOT / "python" / "faiss_tq" / "_releases.py"))["LAYOUTS"])
EXCHANGE = ROOT / "tests" / "packaging" / "exchange_files.py"
DESCRIBE = """
import os, faiss, faiss_tq
print(os.confstr("CS_GNU_LIBC_VERSION"), faiss_tq._native.kernel(), sep=", kernel ")
"""


class Installation:
    """A wheel with its dependencies, and a Python of its architecture that runs on our glibc."""

    def __init__(self, architecture: str) -> None:
        self.architecture = architecture
        self.folder = WORK / f"check-{architecture}"
        self.emulator = [] if architecture == platform.machine() else [f"qemu-{architecture}"]
        if self.emulator and shutil.which(self.emulator[0]) is None:
            sys.exit(f"error: {self.emulator[0]} is not on the PATH. Debian has it in qemu-user.")
        wheel = next(WHEELHOUSE.glob(f"*-{platform_tag(architecture)}.whl"), None)
        if wheel is None:
            sys.exit(f"error: {WHEELHOUSE} has no wheel for {architecture}. Run `make manylinux`.")
        self.wheel = wheel

    def install(self, release: str) -> None:
        conda_platform = f"--platform={CONDA_PLATFORMS[self.architecture]}"
        create_environment(
            self.folder / "python", conda_platform, "--no-pyc", "python=3.11", "libstdcxx"
        )
        # pip takes only the tags that it is given, and not those of older glibcs by itself.
        tags = [f"manylinux_2_{minor}" for minor in range(17, int(GLIBC.split(".")[1]) + 1)]
        pip_install(
            *(f"--platform={tag}_{self.architecture}" for tag in [*tags, "manylinux2014"]),
            "--only-binary=:all:",
            "--no-compile",
            f"--target={empty_folder(self.folder / 'packages')}",
            self.wheel,
            f"faiss-cpu=={release}",
        )

    def python(self, *arguments: str | Path) -> str:
        glibc = TOOLS / triplet(self.architecture) / "sysroot" / "lib64"
        prefix = self.folder / "python"
        loader = [f"{glibc}/ld-{GLIBC}.so", "--library-path", f"{glibc}:{prefix}/lib"]
        python = [*self.emulator, *loader, f"{prefix}/bin/python", "-P"]
        environment = {"PYTHONPATH": str(self.folder / "packages"), "OMP_NUM_THREADS": "2"}
        return run(*python, *arguments, environment=environment, capture=True).strip()


def check(installations: list[Installation], release: str) -> None:
    for one in installations:
        one.install(release)
        print(f"{one.architecture}, faiss-cpu {release}:", one.python("-c", DESCRIBE), flush=True)
        one.python(EXCHANGE, "write", empty_folder(one.folder / "files"))
    for reader, writer in zip(installations, reversed(installations), strict=True):
        count = int(reader.python(EXCHANGE, "read", writer.folder / "files"))
        if count == 0:
            sys.exit(f"error: the wheel for {writer.architecture} saved no index")
        print(f"{reader.architecture} reads {count} files from {writer.architecture}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("releases", nargs="*", metavar="RELEASE", default=RELEASES[-1:])
    releases = parser.parse_args().releases
    if unknown := [release for release in releases if release not in RELEASES]:
        parser.error(f"faiss-cpu {unknown[0]} is not supported. Use {', '.join(RELEASES)}.")

    installations = [Installation(architecture) for architecture in CONDA_PLATFORMS]
    install_tools()
    for release in releases:
        check(installations, release)


if __name__ == "__main__":
    main()
