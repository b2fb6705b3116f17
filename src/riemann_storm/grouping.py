"""Parameter groups that keep a penalty on the weights of layers."""

from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn

from ._runtime.setup.options import INPUT_DIMS

_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
_TRANSPOSED = nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d
_PACKED = nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase


def param_groups(
    model: nn.Module, *, exclude: str | Iterable[str] = (), **options: Any
) -> list[dict[str, Any]]:
    """Split a model's trainable parameters into two groups, and give the first some options.

    The first group has the weights of linear and convolutional layers, also those inside attention,
    recurrent layers and stacks of experts. The second has the rest: biases, normalisation,
    embeddings, and any weight that is tied to one of those.

    Args:
        model: the module to train.
        exclude: patterns such as ``"classifier.*"``. A parameter whose name matches one goes into
            the second group.
        options: the options of the first group, such as ``penalty=`` or ``weight_decay=``.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"param_groups takes the model itself, not {type(model).__name__}.")
    excluded = {parameter for parameter, input_dim in _uses(model) if input_dim is None}
    for pattern in [exclude] if isinstance(exclude, str) else exclude:
        named = model.named_parameters(remove_duplicate=False)
        if not (matches := {p for name, p in named if fnmatchcase(name, pattern)}):
            raise ValueError(
                f"exclude={pattern!r} matches no parameter. A pattern must match a whole name from "
                f"model.named_parameters(), so try '*{pattern.strip('*')}*'."
            )
        excluded |= matches

    trainable = [(name, p) for name, p in model.named_parameters() if p.requires_grad]
    weights = [(name, p) for name, p in trainable if p not in excluded]
    if not weights and options.get("penalty") is not None:
        raise ValueError(
            f"{type(model).__name__} has no trainable linear or convolutional weight to penalise. "
            'Build the group yourself, as {"params": [...], "penalty": ...}.'
        )
    groups = [
        _group(weights) | options,
        _group([pair for pair in trainable if pair[1] in excluded]),
    ]
    note_input_dims(groups[0], [p for _, p in weights], model)
    return groups


def _group(named: list[tuple[str, nn.Parameter]]) -> dict[str, Any]:
    """torch wants names in all groups or in none, and finds none in an empty list."""
    return {"params": named} if named else {"params": [], "param_names": []}


def note_input_dims(group: dict[str, Any], parameters: Sequence[Tensor], model: nn.Module) -> None:
    """Tell the group where its weights have their inputs, unless that is always axis 1."""
    known = {parameter: axis for parameter, axis in _uses(model) if axis is not None}
    axes = [known.get(parameter, 1) for parameter in parameters]
    if any(axis != 1 for axis in axes):
        group.setdefault(INPUT_DIMS, axes)


def _uses(model: nn.Module) -> Iterator[tuple[Tensor, int | None]]:
    """Each use of a parameter, with the axis of the inputs if it is a layer's weight."""
    for layer in model.modules():
        for name, parameter in layer.named_parameters(recurse=False):
            yield parameter, None if "bias" in name else _input_dim(layer, name, parameter)


def _input_dim(layer: nn.Module, name: str, parameter: Tensor) -> int | None:
    kinds = [kind.__name__ for kind in type(layer).__mro__]
    if isinstance(layer, (nn.Linear, *_CONVOLUTIONS)):
        return 1 if name.startswith("weight") else None
    if isinstance(layer, _TRANSPOSED) or "Conv1D" in kinds:  # The latter is GPT-2's linear layer.
        return 0 if name.startswith("weight") else None
    if isinstance(layer, _PACKED):
        return 1
    if any("Experts" in kind for kind in kinds) and parameter.ndim == 3:
        # Hugging Face's models say whether they store the inputs first, except for Llama 4.
        return -2 if getattr(layer, "is_transposed", "Llama4TextExperts" in kinds) else -1
    return None
