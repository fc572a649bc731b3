"""`photo-sift`: SIFT descriptors of the pictures in Debian's wallpaper packages."""

import re
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from bench.datasets.dataset import Vectors, first_occurrences, hold_out
from bench.datasets.packages import debian_files

PACKAGES = (
    "plasma-workspace-wallpapers",
    "mate-backgrounds",
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
    "ukui-wallpapers",
)
SIZE = 1_000_000
LONGEST_SIDE = 3000
MOST_A_PICTURE = 60_000
CONTRAST_THRESHOLD = 0.01


def build(queries: int) -> tuple[Vectors, Vectors]:
    """Return base vectors, picture by picture, and held-out queries."""
    pool = np.concatenate(
        [descriptors(path) for package in PACKAGES for path in pictures(debian_files(package))]
    )
    pool = pool[first_occurrences(pool)]
    base_rows, query_rows = hold_out(len(pool), queries, SIZE)
    return pool[base_rows].astype(np.float32), pool[query_rows].astype(np.float32)


def pictures(root: Path) -> list[Path]:
    """List one file for each picture under `root`: the largest of its sizes and variants."""
    variants = defaultdict(list)
    for path in sorted(root.rglob("*")):
        if path.suffix.lower() in (".jpg", ".png") and not path.is_symlink():
            # Variants share a folder (`Name/contents/…`) or a name (`Name_3840x2160.jpg`).
            name = re.sub(r"/contents/.*|(_\d+x\d+)?\.\w+$", "", str(path.relative_to(root)))
            variants[name].append(path)
    return [max(paths, key=lambda path: path.stat().st_size) for paths in variants.values()]


def descriptors(path: Path) -> NDArray[np.uint8]:
    picture = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    if picture is None:
        raise ValueError(f"OpenCV cannot read {path}")
    scale = LONGEST_SIDE / max(picture.shape)
    if scale < 1:
        picture = cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    sift = cv2.SIFT.create(nfeatures=MOST_A_PICTURE, contrastThreshold=CONTRAST_THRESHOLD)
    _, found = sift.detectAndCompute(picture, None)
    if found is None:
        return np.empty((0, 128), dtype=np.uint8)
    return np.asarray(found[found.any(axis=1)], dtype=np.uint8)
