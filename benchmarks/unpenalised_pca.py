"""Short for run.py unpenalised_pca. The code is in pca/unpenalised.py."""

from run import run

if __name__ == "__main__":
    run("unpenalised_pca")
