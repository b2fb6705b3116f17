"""Short for run.py paper. The code is in pca/paper.py."""

from run import run

if __name__ == "__main__":
    run("paper")
