"""An optimizer with every kind of state, and the routes that a checkpoint can take."""

import io

import numpy as np
import torch
import torch.distributed.checkpoint as dcp
from helpers import (
    labelled_batches,
    network,
)
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from riemann_storm import L1, Composed, GroupL1, PaperSchedule, Prox, StoRADARM

STREAM = labelled_batches(24, dtype=torch.float64)


def build(schedule=None):
    """Every kind of state. The stored checkpoint was saved from this, so keep it as it is."""
    model = network(noisy=True, dtype=torch.float64)
    own = Prox(lambda v, t: v / (1 + 0.1 * t))
    joint = Composed(L1(0.01), lambda weight, bias: weight.T @ bias, joint=True)
    groups = [
        {
            "params": [model[0].weight],
            "penalty": [L1(torch.linspace(0, 0.1, 10)), GroupL1(0.01, 0)],
        },
        {"params": [model[0].bias, *model[1].parameters()], "penalty": own, "lr": np.float64(0.5)},
        {"params": model[-1].parameters(), "penalty": joint, "note": lambda: "not saved"},
    ]
    if schedule == "mixed":
        groups[0]["schedule"], schedule = PaperSchedule(3), None
    return model, StoRADARM(groups, schedule=schedule, model=model)


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def by_objects(source, target, folder):
    dcp.save(dict(zip("mo", source, strict=True)), checkpoint_id=folder)
    load_objects(target, folder)


def load_objects(target, folder):
    dcp.load(dict(zip("mo", target, strict=True)), checkpoint_id=folder)


def by_state_dicts(source, target, folder):
    dcp.save(dict(zip("mo", get_state_dict(*source), strict=True)), checkpoint_id=folder)
    load_state_dicts(target, folder)


def load_state_dicts(target, folder, **flags):
    options = StateDictOptions(**flags)
    loaded = dict(zip("mo", get_state_dict(*target, options=options), strict=True))
    dcp.load(loaded, checkpoint_id=folder)
    set_state_dict(
        *target, model_state_dict=loaded["m"], optim_state_dict=loaded["o"], options=options
    )
