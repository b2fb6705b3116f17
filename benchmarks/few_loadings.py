"""Short for run.py few_loadings. The code is in fits/few_loadings.py."""

from run import run

if __name__ == "__main__":
    run("few_loadings")
