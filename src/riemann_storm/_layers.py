"""Telling a layer's weight from a model's other parameters."""

import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import parametrize

from ._runtime import torch_internals

_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
_TRANSPOSED = nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d
_PACKED = nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase
# These are searched for in a parameter's name, and in that of its module's class.
_TABLE_NAME = re.compile(r"bias|emb|token|(\b|_)pos")
_TABLE_CLASS = re.compile(r"Embedding(Bag)?$|Norm(\dd)?$")
_LAYER_CLASS = re.compile("Linear|Dense|Conv")
_SIZES = [("in_features", "out_features"), ("in_channels", "out_channels")]


class Role(Enum):
    WEIGHT = auto()
    #: A bias, a gain, a normalisation's parameter or a table of embeddings.
    OTHER = auto()
    UNKNOWN = auto()


class Use(NamedTuple):
    """What one module does with a parameter."""

    parameter: Tensor
    role: Role
    #: For a weight, the axis of the layer's inputs.
    input_dim: int = 1
    #: Under ``weight_norm``, the layer divides each slice along this axis by its norm.
    norm_dim: int | None = None


def uses(model: nn.Module) -> Iterator[Use]:
    """Each use of each of the model's parameters."""
    for layer in model.modules():
        if isinstance(layer, parametrize.ParametrizationList):
            continue
        for name, parameter in layer.named_parameters(recurse=False):
            yield _hooked_use(layer, name, parameter)
        if parametrize.is_parametrized(layer):
            for name, steps in layer.get_submodule("parametrizations").named_children():
                yield from _parametrized_uses(layer, name, steps)


def _hooked_use(layer: nn.Module, name: str, parameter: Tensor) -> Use:
    """The older ``weight_norm``, ``spectral_norm`` and ``prune`` add a suffix to the name."""
    stem, _, suffix = name.rpartition("_")
    if suffix in ("g", "v") and hasattr(layer, f"{stem}_g") and hasattr(layer, f"{stem}_v"):
        return _normalised_use(layer, stem, parameter, getattr(layer, f"{stem}_g"))
    return _use(layer, stem if suffix == "orig" else name, parameter)


def _parametrized_uses(layer: nn.Module, name: str, steps: nn.Module) -> Iterator[Use]:
    """Only a parametrization that rescales passes its parameter's zeros on to the weight."""
    originals = list(steps.parameters(recurse=False))
    for parameter in originals:
        if not all(map(torch_internals.only_rescales, steps.children())):
            is_other = _use(layer, name, parameter).role is Role.OTHER
            yield Use(parameter, Role.OTHER if is_other else Role.UNKNOWN)
        elif len(originals) == 2:
            yield _normalised_use(layer, name, parameter, gain=originals[0])
        else:
            yield _use(layer, name, parameter)


def _normalised_use(layer: nn.Module, name: str, parameter: Tensor, gain: Tensor) -> Use:
    if parameter is gain:
        return Use(parameter, Role.OTHER)
    axis = next((axis for axis, size in enumerate(gain.shape) if size > 1), None)
    return _use(layer, name, parameter)._replace(norm_dim=axis)


def _use(layer: nn.Module, name: str, parameter: Tensor) -> Use:
    kinds = [kind.__name__ for kind in type(layer).__mro__]
    if "bias" not in name and (axis := _input_dim(layer, kinds, name, parameter)) is not None:
        return Use(parameter, Role.WEIGHT, axis)
    is_table = _TABLE_NAME.search(name) or any(map(_TABLE_CLASS.search, kinds))
    return Use(parameter, Role.OTHER if is_table else Role.UNKNOWN)


def _input_dim(layer: nn.Module, kinds: list[str], name: str, parameter: Tensor) -> int | None:
    """The axis of the layer's inputs, if this is its weight."""
    if isinstance(layer, (nn.Linear, *_CONVOLUTIONS)):
        return 1 if name.startswith("weight") else None
    if isinstance(layer, _TRANSPOSED) or "Conv1D" in kinds:  # The latter is GPT-2's linear layer.
        return 0 if name.startswith("weight") else None
    if isinstance(layer, _PACKED):
        return 1
    is_named_so = name == "weight" and any(map(_LAYER_CLASS.search, kinds))
    if is_lazy(parameter):
        return 1 if is_named_so else None
    if any("Experts" in kind for kind in kinds) and parameter.ndim == 3:
        # Hugging Face's models say whether they store the inputs first, except for Llama 4.
        return -2 if getattr(layer, "is_transposed", "Llama4TextExperts" in kinds) else -1
    # A layer of another library is known by its numbers of inputs and outputs.
    for names in _SIZES if not _TABLE_NAME.search(name) else ():
        inputs, outputs = (getattr(layer, size, None) for size in names)
        for axis, sides in ((1, parameter.shape[:2]), (-1, parameter.shape[-2:])):
            if list(sides) in ([outputs, inputs], [inputs, outputs]):
                return axis if sides[1] == inputs else axis - 1
    return 1 if is_named_so and parameter.ndim > 1 else None
