"""Short for run.py against_sgd. The code is in pca/against_sgd.py."""

from run import run

if __name__ == "__main__":
    run("against_sgd")
