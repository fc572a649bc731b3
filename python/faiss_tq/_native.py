"""Stands for the extension that suits the installed FAISS. _native.pyi lists what it holds."""

import sys

from faiss_tq._loader import load

sys.modules[__name__] = load()
