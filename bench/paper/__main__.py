from bench.options import run
from bench.paper.driver import main

run(main)
