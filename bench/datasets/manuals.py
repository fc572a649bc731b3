"""English sentences from the books and manuals that Debian ships as HTML."""

import re
from collections.abc import Iterator
from html import unescape

from bench.datasets.packages import debian_files
from bench.datasets.sentences import distinct

PACKAGES = (
    "anarchism",
    "erlang-doc",
    "gimp-help-en",
    "libboost1.81-doc",
    "libreoffice-help-en-us",
    "linux-doc-6.1",
    "openjdk-17-doc",
    "postgresql-doc-15",
    "python-django-doc",
    "python-pandas-doc",
    "python-scipy-doc",
    "python3.11-doc",
    "rust-doc",
)

_PARAGRAPH = re.compile(r'<(?:p|div class="block")(?: [^>]*)?>(.*?)</(?:p|div)>', re.DOTALL)
_TAG = re.compile(r"<[^>]*>")


def sentences() -> list[str]:
    """Return each distinct sentence of five words or more, package by package."""
    return distinct(sentence for package in PACKAGES for sentence in _prose(package))


def _prose(package: str) -> Iterator[str]:
    for page in sorted(debian_files(package).rglob("*.html")):
        if page.is_file():
            for paragraph in _PARAGRAPH.findall(page.read_text("utf-8", errors="ignore")):
                text = unescape(_TAG.sub("", paragraph))
                yield from re.split(r"(?<=[.?!])\s+", text)
