"""Short for run.py step_cost. The code is in step/cost.py."""

from run import run

if __name__ == "__main__":
    run("step_cost")
