"""Short for run.py memory. The code is in step/memory.py."""

from run import run

if __name__ == "__main__":
    run("memory")
