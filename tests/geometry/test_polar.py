"""The retraction by products, against the SVD."""

import pytest
import torch
from helpers import assert_identical, orthogonality_error, stiefel
from hypothesis import given
from hypothesis import strategies as st

from riemann_storm.geometry import Stiefel
from riemann_storm.geometry.polar import guarded_polar_step_, polar_step_

SHAPES = st.sampled_from([(2, 5, 1), (3, 9, 9), (2, 40, 12)])
DTYPES = st.sampled_from([torch.float32, torch.float64])


def nearest(z):
    left, _, right = torch.linalg.svd(z.double(), full_matrices=False)
    return (left @ right).to(z.dtype)


def start_and_move(shape, length, dtype):
    move = torch.randn(shape, dtype=dtype)
    return stiefel(*shape, dtype=dtype).data, length * move / torch.linalg.matrix_norm(
        move, keepdim=True
    )


@given(shape=SHAPES, length=st.floats(1e-6, 0.3), dtype=DTYPES)
def test_a_tangent_move_ends_at_the_polar_factor(shape, length, dtype):
    x, move = start_and_move(shape, length, dtype)
    expected = nearest(x + (move := Stiefel().tangent(x, move)))
    assert polar_step_(x, move, length**2) or (dtype == torch.float64 and length > 0.25)
    if length <= 0.25:
        torch.testing.assert_close(x, expected, rtol=0, atol=30 * torch.finfo(dtype).eps)


@given(shape=SHAPES, length=st.floats(1e-6, 0.2), dtype=DTYPES)
def test_so_does_any_move_whose_strain_was_guessed(shape, length, dtype):
    x, move = start_and_move(shape, length, dtype)
    expected = nearest(x + move)
    assert guarded_polar_step_(x, move, 2.2 * length)[1]
    torch.testing.assert_close(x, expected, rtol=0, atol=30 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("guess", [1e-3, 0.5])
@pytest.mark.parametrize("length", [3.0, 1e4])
def test_a_matrix_that_surprises_stays_where_it_is(guess, length):
    x, move = start_and_move((2, 20, 8), 1e-4, torch.float32)
    move[1] *= length / 1e-4
    before = x.clone()
    found, _ = guarded_polar_step_(x, move, guess)
    assert_identical(x[1], before[1])
    assert not x[0].equal(before[0])
    assert orthogonality_error(x) < 1e-6
    assert not found[1] < 0.5
