"""`python -m faiss_tq.cli` is `faiss-tq`."""

import sys

from faiss_tq.cli import main

sys.exit(main())
