"""Short for run.py ordinary. The code is in nets/ordinary.py."""

from run import run

if __name__ == "__main__":
    run("ordinary")
