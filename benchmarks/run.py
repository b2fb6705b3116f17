"""Run a benchmark: python benchmarks/run.py NAME [options]. Each has its own --help."""

import importlib
import sys

MODULES = {
    "networks": "nets.penalty",
    "ordinary": "nets.ordinary",
    "pretrained": "nets.pretrained",
    "fine_tunes": "nets.fine_tunes",
    "copying": "nets.copying",
    "schedule_free": "nets.schedule_free",
    "unpenalised_networks": "nets.unpenalised",
    "ablation": "nets.ablation",
    "conformance": "conformance.suite",
    "tree": "conformance.tree",
    "composite": "composite.race",
    "against_sgd": "pca.against_sgd",
    "paper": "pca.paper",
    "convergence": "pca.convergence",
    "unpenalised_pca": "pca.unpenalised",
    "estimators": "fits.against_sklearn",
    "estimator_scaling": "fits.scaling",
    "few_loadings": "fits.few_loadings",
    "positive": "fits.positive",
    "step_cost": "step.cost",
    "closures": "step.closures",
    "models": "step.models",
    "memory": "step.memory",
    "operations": "step.operations",
    "sharding": "step.sharding",
}


def run(name: str) -> None:
    importlib.import_module(MODULES[name]).main()


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in MODULES:
        sys.exit(f"{__doc__}\nThe names are: {', '.join(MODULES)}.")
    run(sys.argv.pop(1))
