"""Short for run.py networks. The code is in nets/penalty.py."""

from run import run

if __name__ == "__main__":
    run("networks")
