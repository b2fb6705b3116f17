"""The values and outputs of a Hugging Face model's attention heads, as views of its weights.

A head computes the same if its values are rotated and its output projection rotates them back.
"""

import math
from typing import NamedTuple

import torch
import transformers
from torch import Tensor, nn


class Heads(NamedTuple):
    """One attention layer. Under grouped-query attention, several queries share a value head."""

    #: value heads x head size x width.
    values: Tensor
    #: value heads x head size, if there is one.
    bias: Tensor | None
    #: value heads x queries of each x width x head size.
    outputs: Tensor


class UnknownLayout(ValueError):
    """The message names the cause and the fix."""


def find(model: nn.Module) -> list[Heads]:
    """Return the views for a model that is laid out like GPT-2 or like Llama."""
    found = [heads for module in model.modules() if (heads := _gpt2(module) or _llama(module))]
    if not found:
        raise UnknownLayout(
            f"{type(model).__name__} has no attention layers in a layout that this example knows. "
            "Give a model that is laid out like GPT-2 (c_attn, c_proj) or Llama (v_proj, o_proj)."
        )
    if len({heads.outputs.shape for heads in found}) > 1:
        raise UnknownLayout("The attention layers differ in size. Give a model whose layers match.")
    return found


def _gpt2(module: nn.Module) -> Heads | None:
    joint, output = getattr(module, "c_attn", None), getattr(module, "c_proj", None)
    if not isinstance(joint, transformers.Conv1D) or joint.nf != 3 * joint.nx:
        return None
    values = slice(2 * joint.nx, None)
    return _heads(joint.weight.T[values], joint.bias[values], output.weight.T, module.head_dim)


def _llama(module: nn.Module) -> Heads | None:
    values, output = getattr(module, "v_proj", None), getattr(module, "o_proj", None)
    if not (type(values) is type(output) is nn.Linear and hasattr(module, "head_dim")):
        return None
    return _heads(values.weight, values.bias, output.weight, module.head_dim)


def _heads(values: Tensor, bias: Tensor | None, outputs: Tensor, size: int) -> Heads:
    """Both matrices come as outputs x inputs."""
    count = len(values) // size
    return Heads(
        values.detach().unflatten(0, (count, size)),
        None if bias is None else bias.detach().view(count, size),
        outputs.detach().unflatten(1, (count, -1, size)).permute(1, 2, 0, 3),
    )


def stacked(layers: list[Heads]) -> Heads:
    """Return a copy of the heads of all layers. A missing bias is zero."""
    biases = [h.values.new_zeros(h.values.shape[:2]) if h.bias is None else h.bias for h in layers]
    values, _, outputs = zip(*layers, strict=True)
    return Heads(torch.cat(values), torch.cat(biases), torch.cat(outputs))


def rotated(heads: Heads, rotations: Tensor) -> Heads:
    outputs = (heads.outputs.flatten(1, 2) @ rotations).view(heads.outputs.shape)
    return Heads(rotations.mT @ heads.values, (heads.bias[:, None] @ rotations)[:, 0], outputs)


def write(layers: list[Heads], heads: Heads) -> None:
    """Put ``stacked`` heads into the model."""
    for layer, *parts in zip(layers, *(part.chunk(len(layers)) for part in heads), strict=True):
        for view, part in zip(layer, parts, strict=True):
            if view is not None:
                view.copy_(part)


def as_groups(heads: Heads) -> Tensor:
    """Return the weights in rows that share a quantiser's scale: runs of one output's inputs."""
    size = math.gcd(*heads.values.shape[1:])
    return torch.cat([heads.values.reshape(-1, size), heads.outputs.reshape(-1, size)])


def from_groups(groups: Tensor, like: Heads) -> Heads:
    values, outputs = groups.flatten().split([like.values.numel(), like.outputs.numel()])
    return Heads(values.view(like.values.shape), like.bias, outputs.view(like.outputs.shape))
