"""Short for run.py unpenalised_networks. The code is in nets/unpenalised.py."""

from run import run

if __name__ == "__main__":
    run("unpenalised_networks")
