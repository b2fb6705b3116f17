"""Short for run.py estimators. The code is in fits/against_sklearn.py."""

from run import run

if __name__ == "__main__":
    run("estimators")
