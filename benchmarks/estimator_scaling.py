"""Short for run.py estimator_scaling. The code is in fits/scaling.py."""

from run import run

if __name__ == "__main__":
    run("estimator_scaling")
