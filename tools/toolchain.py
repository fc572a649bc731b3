"""Compilers for glibc 2.28, and Python for each architecture, from conda-forge."""

import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "manylinux"
WHEELHOUSE = ROOT / "build" / "wheelhouse"
TOOLS = WORK / "tools"
PYTHON = TOOLS / "bin" / "python"

GLIBC = "2.28"
CONDA_PLATFORMS = {"x86_64": "linux-64", "aarch64": "linux-aarch64"}


def platform_tag(architecture: str) -> str:
    return f"manylinux_{GLIBC.replace('.', '_')}_{architecture}"


def triplet(architecture: str) -> str:
    return f"{architecture}-conda-linux-gnu"


def program(architecture: str, name: str) -> Path:
    """A program of GCC or binutils that makes or reads code for the architecture."""
    return TOOLS / "bin" / f"{triplet(architecture)}-{name}"


def run(*command: str | Path, environment: Mapping[str, str] = {}, capture: bool = False) -> str:
    """Run a command with our tools first on its path, and end the program if it fails."""
    path = f"{TOOLS / 'bin'}{os.pathsep}{os.environ.get('PATH', os.defpath)}"
    done = subprocess.run(
        command,
        env={**os.environ, "PATH": path, **environment},
        stdout=subprocess.PIPE if capture else None,
        text=True,
    )
    if done.returncode != 0:
        sys.exit(f"error: exit code {done.returncode} from {shlex.join(map(str, command))}")
    return done.stdout or ""


def pip_install(*arguments: str | Path) -> None:
    run(PYTHON, "-m", "pip", "install", "--quiet", "--root-user-action=ignore", *arguments)


def empty_folder(folder: Path) -> Path:
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True)
    return folder


def create_environment(prefix: Path, *arguments: str) -> None:
    """Make a conda environment, unless an earlier call with these arguments has finished it."""
    stamp, request = prefix / ".request", shlex.join([str(prefix), *arguments])
    if stamp.exists() and stamp.read_text() == request:
        return
    if shutil.which("micromamba") is None:
        sys.exit("error: micromamba is not on the PATH. It fetches the compilers from conda-forge.")
    if prefix.exists():
        shutil.rmtree(prefix)
    channel = ["--override-channels", "--channel=conda-forge"]
    run("micromamba", "create", "--quiet", "--yes", "--prefix", prefix, *channel, *arguments)
    stamp.write_text(request)


def install_tools() -> None:
    # Python is conda's too, because Debian's pyconfig.h does not work with another sysroot.
    packages = ["python=3.11", "pip", "patchelf"]
    for platform in CONDA_PLATFORMS.values():
        packages += [f"gxx_impl_{platform}=14", f"sysroot_{platform}={GLIBC}"]
    create_environment(TOOLS, *packages)
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"]
    pip_install("auditwheel>=6.8", "build", "wheel", *requirements)
