"""What a parameter's first value and first gradient say about what kind of parameter it is."""

import torch
from torch import Tensor

from .._tensors import norms, sums
from .block import Block
from .stats import COLUMN

#: Only this many of a matrix's vectors are compared, which is plenty and keeps the cost low.
MOST_VECTORS = 256


def collect_initial_stats(block: Block) -> None:
    """Take the measurements of a lone block's first step."""
    for part, gradient, x in block.layout.stacks(block.gradient, block.x):
        block.write_stat(COLUMN.is_subspace_loss, block.geometry.ignores_basis(x, gradient), part)
        block.write_stat(COLUMN.is_constant, is_constant(x), part)
        if block.members[0].rank > 1:
            block.write_stat(COLUMN.structure, correlation(x.flatten(2)), part)
            block.write_stat(COLUMN.zero_grad_rows, zero_grad_rows(gradient.flatten(2)), part)
        else:
            block.write_stat(COLUMN.structure, vector_structure(x.reshape(len(x), -1)), part)
    block.share_stats()


def correlation(layer: Tensor) -> Tensor:
    """The squared overlaps of each matrix's vectors, over what independent signs would give.

    That is about 1 for a random start, whatever its variances or its mask, and more after
    training. The vectors are those of the shorter side.
    """
    vectors = layer if layer.shape[1] <= layer.shape[2] else layer.mT
    vectors = vectors[:, :: -(-vectors.shape[1] // MOST_VECTORS)]
    # Some starts are all positive. Zeros belong to a mask, and stay out of the mean.
    is_set = vectors != 0
    centred = (vectors - (sums(vectors) / sums(is_set)).view(-1, 1, 1)).mul_(is_set)
    centred /= centred.abs().amax((1, 2), keepdim=True)  # or fourth powers could underflow
    overlaps = torch.bmm(centred, centred.mT)
    overlaps.diagonal(0, 1, 2).zero_()
    squares = centred.square_()
    chance = sums(squares * (squares.sum(1, keepdim=True) - squares))
    return (norms(overlaps).square() / chance).nan_to_num_(0, 0, 0)


def vector_structure(vectors: Tensor) -> Tensor:
    """A number above 1 for a vector with an offset or outliers that a random start would not have.

    It is how far the mean or the kurtosis exceeds a normal sample's, in units of four deviations.
    """
    size = vectors.shape[1]
    standard = vectors / (norms(vectors)[:, None] / size**0.5)
    offset = standard.mean(1).abs() * size**0.5
    kurtosis = (standard.pow(4).mean(1) - 3) * (size / 24) ** 0.5
    return (torch.maximum(offset, kurtosis) / 4).nan_to_num_(0, 0, 0)


def is_constant(stack: Tensor) -> Tensor:
    """Whether each member's entries are all the same, as those of a new bias or norm layer are."""
    least, most = stack.reshape(len(stack), -1).aminmax(dim=1)
    return least == most


def zero_grad_rows(gradient: Tensor) -> Tensor:
    """The share of each matrix's rows that have no gradient, as in a table of embeddings."""
    return 1 - gradient.any(2).to(gradient.dtype).mean(1)
