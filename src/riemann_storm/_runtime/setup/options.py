"""Answers to the arguments, keys and rates that people bring from other optimizers."""

import difflib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

#: The key under which a group may list, for each parameter, the axis of its layer's inputs.
INPUT_DIMS = "input_dims"
#: The same for the axis along which ``weight_norm`` normalises its slices, or None.
NORM_DIMS = "norm_dims"

_KEYS = ("lr", "penalty", "weight_decay", "average", "pretrained", "schedule", "manifold")
_ARGUMENTS = (*_KEYS, "variance_reduction", "model", "fused")
_SYNONYMS = {"learning_rate": "lr", "sparsity": "penalty", "l1": "penalty", "wd": "weight_decay"}
_SYNONYMS |= dict.fromkeys(["skip", "ignore", "exclusions", "exclude_patterns"], "exclude")
_REASONS = {
    **dict.fromkeys(["betas", "momentum", "nesterov"], "it sets its own momentum"),
    **dict.fromkeys(["eps", "amsgrad"], "it scales each entry's step by itself"),
    "foreach": "it always steps many parameters at once",
}


def refuse_arguments(unknown: Mapping[str, object]) -> None:
    """Raise TypeError if the constructor got any argument that it does not have."""
    for name in unknown:
        advice = _advice(name, _ARGUMENTS) or f"Its options are {', '.join(_ARGUMENTS)}."
        raise TypeError(f"StoRADARM has no argument {name!r}. {advice}")


def check_keys(group: Mapping[Any, object], known: Sequence[str] = _KEYS) -> None:
    """Warn of a key that was probably meant for the optimizer. Others are the user's own."""
    for key in group:
        if isinstance(key, str) and key not in known and (advice := _advice(key, known)):
            warnings.warn(f"StoRADARM ignores the key {key!r} of a group. {advice}", stacklevel=3)


def _advice(name: str, known: Sequence[str]) -> str | None:
    if name == "fused" and "lr" in known:
        return "It holds for all groups, so pass it to StoRADARM itself."
    if name in _REASONS and "lr" in known:
        return f"Remove it, because {_REASONS[name]}."
    close = difflib.get_close_matches(name.lower(), known, cutoff=0.74)
    meant = _SYNONYMS.get(name.lower()) or next(iter(close), None)
    return f"Did you mean {meant!r}?" if meant in known else None


#: A rate below this is probably AdamW's, and would leave random weights nearly where they are.
_LOW_RATE = 0.005


class LowRates:
    """The groups that were built with such a rate, until their first step has seen the weights."""

    def __init__(self) -> None:
        self._rates: dict[int, float] = {}

    def note(self, index: int, lr: float | Tensor) -> None:
        if 0 < float(lr) < _LOW_RATE:
            self._rates[index] = float(lr)

    def warn(self, groups: Sequence[Mapping[str, Any]], states: Mapping[Tensor, Any]) -> None:
        for index, lr in list(self._rates.items()):
            records = [states.get(p, {}) for g in groups[index : index + 1] for p in g["params"]]
            if any(record.get("step") for record in records):
                del self._rates[index]
            if any(map(_has_started_at_random, records)):
                self._rates.clear()
                warnings.warn(
                    f"StoRADARM was given lr={lr:g}, so weights that start at random will hardly "
                    "move. Its lr multiplies a rate that it finds by itself, and is not AdamW's. "
                    "Leave lr out, or give pretrained=True if the weights are trained.",
                    stacklevel=2,
                )
                return


def _has_started_at_random(record: Mapping[str, Any]) -> bool:
    """A low rate is also the way to keep a good start of sparse PCA, which has no second moment."""
    is_first = record.get("step") == 1 and record.get("second_moment") is not None
    return is_first and not record["is_pretrained"]
