"""Short for run.py convergence. The code is in pca/convergence.py."""

from run import run

if __name__ == "__main__":
    run("convergence")
