"""Parameter groups that keep a penalty on the weights of layers."""

import warnings
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ._layers import Role, uses
from ._runtime.setup.options import INPUT_DIMS, NORM_DIMS, check_keys
from ._runtime.setup.ties import address_of
from .penalties import terms_of
from .schedules.mode import is_layer

# A warning lists at most this many names.
_MOST_NAMES = 8


def param_groups(
    model: nn.Module, *, exclude: str | Iterable[str] = (), **options: Any
) -> list[dict[str, Any]]:
    """Split a model's trainable parameters into two groups, and give the first some options.

    The first group has the weights of linear and convolutional layers, also those inside attention,
    recurrent layers and stacks of experts. The second has the rest: biases, normalisation,
    embeddings, and any weight that is tied to one of those. If a penalty leaves out a large matrix
    only because its role is unknown, a warning names it.

    Args:
        model: the module to train.
        exclude: patterns such as ``"classifier.*"``. A parameter whose name matches one goes into
            the second group.
        options: the options of the first group, such as ``penalty=`` or ``weight_decay=``.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"param_groups takes the model itself, not {type(model).__name__}.")
    check_keys(options, known=["exclude"])
    roles: dict[object, set[Role]] = {}
    for use in uses(model):
        roles.setdefault(_memory(use.parameter), set()).add(use.role)
    for parameter in _matching(model, exclude):
        roles[_memory(parameter)].add(Role.OTHER)

    weights: list[tuple[str, nn.Parameter]] = []
    others: list[tuple[str, nn.Parameter]] = []
    unknown = []
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            own = roles[_memory(parameter)]
            (weights if own == {Role.WEIGHT} else others).append((name, parameter))
            if Role.UNKNOWN in own and Role.OTHER not in own and _is_large_matrix(parameter):
                unknown.append(name)
    if not weights and options.get("penalty") is not None:
        raise ValueError(
            f"{type(model).__name__} has no trainable linear or convolutional weight to penalise. "
            'Build the group yourself, as {"params": [...], "penalty": ...}.'
        )
    if unknown and terms_of(options.get("penalty")):
        more = f" and {len(unknown) - _MOST_NAMES} more" * (len(unknown) > _MOST_NAMES)
        warnings.warn(
            f"The penalty leaves out {', '.join(unknown[:_MOST_NAMES])}{more}, which param_groups "
            "does not know as a layer's weight. To penalise them, build the group yourself. To "
            "leave them out without this warning, name them in exclude=.",
            stacklevel=2,
        )
    groups = [_group(weights) | options, _group(others)]
    note_axes(groups[0], [p for _, p in weights], model)
    return groups


def _memory(parameter: Tensor) -> object:
    """What tied parameters have in common, also if they are different objects."""
    return address_of(parameter) or id(parameter)


def _matching(model: nn.Module, exclude: str | Iterable[str]) -> list[Tensor]:
    found: list[Tensor] = []
    for pattern in [exclude] if isinstance(exclude, str) else exclude:
        named = model.named_parameters(remove_duplicate=False)
        if not (matches := [p for name, p in named if fnmatchcase(name, pattern)]):
            raise ValueError(
                f"exclude={pattern!r} matches no parameter. A pattern must match a whole name from "
                f"model.named_parameters(), so try '*{pattern.strip('*')}*'."
            )
        found += matches
    return found


def _is_large_matrix(parameter: Tensor) -> bool:
    if is_lazy(parameter) or parameter.ndim < 2 or not parameter.numel():
        return False
    longest = max(parameter.shape)
    return is_layer(min(longest, parameter.numel() // longest))


def _group(named: list[tuple[str, nn.Parameter]]) -> dict[str, Any]:
    """torch wants names in all groups or in none, and finds none in an empty list."""
    return {"params": named} if named else {"params": [], "param_names": []}


def note_axes(group: dict[str, Any], parameters: Sequence[Tensor], model: nn.Module) -> None:
    """Tell the group where its weights have their inputs and their norms, if that is unusual."""
    known = {use.parameter: use for use in uses(model) if use.role is Role.WEIGHT}
    inputs = [known[p].input_dim if p in known else 1 for p in parameters]
    if any(axis != 1 for axis in inputs):
        group.setdefault(INPUT_DIMS, inputs)
    norms = [known[p].norm_dim if p in known else None for p in parameters]
    if any(axis is not None for axis in norms):
        group.setdefault(NORM_DIMS, norms)
