from bench.options import run
from bench.streaming.command import main

# The memory part starts a process, which must not run the command again.
if __name__ == "__main__":
    run(main)
