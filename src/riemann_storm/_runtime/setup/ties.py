"""Parameters that share their memory, as after ``b.data = a.data`` or ``b.data = a.data.t()``.

They are one set of weights. The parameter that spans the memory takes the steps, with the sum of
all their gradients, and the others rest.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from .groups import Group


def address_of(parameter: Tensor) -> int:
    """Where the parameter starts in memory, or 0 if it has none of its own."""
    kind = type(parameter)
    is_plain = kind is nn.Parameter or (
        kind.__torch_dispatch__ is Tensor.__torch_dispatch__ and not nn.parameter.is_lazy(parameter)
    )
    return parameter.data_ptr() if is_plain and parameter.layout is torch.strided else 0


def find_ties(groups: Sequence["Group"]) -> dict[Tensor, Tensor]:
    """Return each trained parameter that lies in another's memory, with that other one."""
    places = [
        (str(p.device), start, -_span(p), index, group.label(at), p)
        for index, group in enumerate(groups)
        for at, p in enumerate(group.parameters)
        if p.requires_grad and (start := address_of(p)) and p.numel()
    ]
    ties: dict[Tensor, Tensor] = {}
    owners: list[tuple[str, Tensor]] = []
    for *_, label, parameter in sorted(places, key=lambda place: place[:4]):
        owners = [own for own in owners if _reaches(own[1], parameter)]
        for owner_label, owner in owners:
            if _contains(owner, parameter):
                ties[parameter] = owner
                break
            # With gaps between their entries, two can interleave and yet share none.
            if _is_dense(owner) and _is_dense(parameter):
                raise ValueError(
                    f"{owner_label} and {label} share a part of their memory, so one's step would "
                    "undo the other's. Keep one parameter, and slice it in the forward pass."
                )
        else:
            owners.append((label, parameter))
    return ties


def _span(tensor: Tensor) -> int:
    """The bytes from its first entry to the end of its last."""
    last = sum(
        (size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return (last + 1) * tensor.element_size()


def _is_dense(tensor: Tensor) -> bool:
    return _span(tensor) == tensor.nbytes


def _reaches(earlier: Tensor, later: Tensor) -> bool:
    return earlier.device == later.device and later.data_ptr() < earlier.data_ptr() + _span(earlier)


def _contains(owner: Tensor, other: Tensor) -> bool:
    is_within = other.data_ptr() + _span(other) <= owner.data_ptr() + _span(owner)
    return other.dtype == owner.dtype and (
        other.is_set_to(owner) or (is_within and _is_dense(owner))
    )


@torch.no_grad()
def merge_gradients(ties: dict[Tensor, Any]) -> None:
    """Move each tied parameter's gradient to its owner, as if autograd had known of the tie."""
    for parameter, owner in ties.items():
        if parameter.grad is not None:
            share = owner.new_empty_strided(owner.shape, owner.stride()).zero_()
            offset = (parameter.data_ptr() - owner.data_ptr()) // owner.element_size()
            share.as_strided(parameter.shape, parameter.stride(), offset).add_(parameter.grad)
            owner.grad = share if owner.grad is None else share.add_(owner.grad)
            parameter.grad = None
