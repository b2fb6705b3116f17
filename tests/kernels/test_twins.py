"""Each fused loop against its kernel in torch."""

import inspect
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from riemann_storm._kernels import backends, driver, plain
from riemann_storm._kernels.backends import Compiled, Eager
from riemann_storm._kernels.driver import Fused
from riemann_storm._method.layout import Layout, Packed, parts_of

ENTRYWISE = [
    kernel
    for name, kernel in vars(plain).items()
    if inspect.isfunction(kernel) and kernel.__module__ == plain.__name__ and name[0] != "_"
    if name not in ("into", "dual_point", "over_means_", "onto_balls_")
]
KERNELS = pytest.mark.parametrize("kernel", ENTRYWISE, ids=lambda kernel: kernel.__name__)
DTYPES = st.sampled_from([torch.float32, torch.float64])
SEEDS = st.integers(0, 1000)
SHAPES = st.lists(st.sampled_from([(), (1,), (37,), (5, 16), (3, 2, 32)]), min_size=1, max_size=4)
POSITIVE = "second_moment", "shares", "halves"


def layout_of(shapes):
    parts = parts_of(map(torch.Size, shapes))
    return Layout(parts) if len(parts) == 1 else Packed(parts, torch.device("cpu"))


def arguments(kernel, layout, dtype, seed, spoiled=None):
    """Random tensors with some zeros, of which some are missing, and numbers that may differ."""
    torch.manual_seed(seed)
    count, tensors, numbers = sum(part.size for part in layout.parts), [], {}
    for name, own in inspect.signature(kernel).parameters.items():
        if own.kind is own.KEYWORD_ONLY:
            values = 0.05 + 0.9 * torch.rand(count, dtype=dtype)
            is_vector = count > 1 and torch.rand(()) < 0.5
            numbers[name] = values if is_vector else values[0].item()
            continue
        values = torch.randn(layout.shape, dtype=dtype) * (torch.rand(layout.shape) < 0.9)
        if spoiled is not None and name not in POSITIVE:
            values.view(-1)[torch.randint(values.numel(), ())] = spoiled
        values = values > 0 if name == "zeros" else values.abs() if name in POSITIVE else values
        is_missing = "None" in str(own.annotation) and torch.rand(()) < 0.4
        tensors.append(None if is_missing else values)
    return tensors, numbers


def outcome(backend, kernel, tensors, numbers, arrange=lambda tensor, _: tensor.clone()):
    own = [t if t is None else arrange(t, at) for at, t in enumerate(tensors)]
    sums = backend.run(kernel, *own, **numbers)
    if kernel is plain.average_:  # A checksum changes with the last bit of the average.
        assert sums.equal(Eager(backend.layout).run(plain.checksums, own[1], own[0]).to(sums))
        sums = None
    return own, sums if sums is None else sums.double()


def assert_alike(ours, theirs, dtype):
    tolerance = 300 * torch.finfo(dtype).eps
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)


def test_every_loop_is_tested_here_or_as_a_whole_step():
    tested = {kernel.__name__ for kernel in ENTRYWISE} | {"over_means_", "onto_balls_"}
    assert set(driver.loops(torch.float32)) == tested | {"plain_step_"}


@KERNELS
@given(shapes=SHAPES, dtype=DTYPES, seed=SEEDS)
def test_a_twin_does_what_its_kernel_does(kernel, shapes, dtype, seed):
    layout = layout_of(shapes)
    case = kernel, *arguments(kernel, layout, dtype, seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Eager, "run")  # The twin must not pass the work on.
        own = [t if t is None else t.clone() for t in case[1]]
        Fused(layout, dtype).run(kernel, *own, **case[2])
    assert_alike(outcome(Fused(layout, dtype), *case), outcome(Eager(layout), *case), dtype)


@KERNELS
@given(dtype=DTYPES, seed=SEEDS, spoiled=st.sampled_from([math.nan, math.inf]))
def test_a_twin_hides_no_value_that_is_not_finite(kernel, dtype, seed, spoiled):
    layout = layout_of([(37,), (5, 16)])
    case = kernel, *arguments(kernel, layout, dtype, seed, spoiled)

    def finite(backend):
        tensors, sums = outcome(backend, *case) if kernel is not plain.average_ else ([], None)
        if kernel is plain.average_:  # The bits of a NaN are not defined.
            backend.run(kernel, *(tensors := [t.clone() for t in case[1]]), **case[2])
        return [t.isfinite() for t in (*tensors, sums) if t is not None]

    torch.testing.assert_close(finite(Fused(layout, dtype)), finite(Eager(layout)))


STRIDES = {
    "by columns": lambda t, _: t.mT.contiguous().mT,
    "mixed": lambda t, at: t.mT.contiguous().mT if at % 2 else t.clone(),
    "with gaps": lambda t, _: t.repeat_interleave(2, -1)[..., ::2],
    "at an offset": lambda t, at: torch.cat([t.flatten()[:at], t.flatten()])[at:].view_as(t),
}


@KERNELS
@given(strides=st.sampled_from(list(STRIDES)), count=st.integers(1, 2), dtype=DTYPES, seed=SEEDS)
def test_strides_change_nothing(kernel, strides, count, dtype, seed):
    layout = layout_of([(7, 5)] * count)
    case = kernel, *arguments(kernel, layout, dtype, seed)
    ours = outcome(Fused(layout, dtype), *case, STRIDES[strides])
    assert_alike(ours, outcome(Eager(layout), *case), dtype)


@KERNELS
def test_the_number_of_threads_changes_no_bit(kernel, monkeypatch):
    layout = layout_of([(1000, 301), (400_000,), (77,)])
    case, found = (kernel, *arguments(kernel, layout, torch.float32, 0)), []
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(outcome(Fused(layout, torch.float32), *case))
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert driver._pool.cache_info().currsize
    tensors, sums = outcome(Eager(layout), *case)
    assert_alike(found[0][0], tensors, torch.float32)
    torch.testing.assert_close(found[0][1], sums, rtol=1e-2, atol=0)


@given(
    shape=st.lists(st.integers(1, 9), min_size=2, max_size=4),
    data=st.data(),
    radius=st.sampled_from([None, 0.0, 1.0, 3.0]),
    dtype=DTYPES,
)
def test_the_twins_for_groups(shape, data, radius, dtype):
    others = range(1, len(shape))
    axes = tuple(data.draw(st.sets(st.sampled_from(others), min_size=1)))
    stack = torch.randn(shape, dtype=dtype).permute(0, *data.draw(st.permutations(others)))
    stack[0, 0] = data.draw(st.sampled_from([0.0, 1.0, math.nan]))
    kernel, numbers = (plain.over_means_, ()) if radius is None else (plain.onto_balls_, (radius,))
    ours, theirs = (stack.abs() if radius is None else stack.clone() for _ in "ab")
    Fused(layout_of([(1,)]), dtype).run_on_groups(kernel, ours, axes, *numbers)
    kernel(theirs, axes, *numbers)
    assert_alike(ours, theirs, dtype)


@KERNELS
def test_a_kernel_traces_whole_and_once_for_all_sizes_and_numbers(kernel):
    graphs, dtype = [], torch.float64
    backends.compiled.cache_clear()
    torch.compiler.reset()
    cases = [[(5, 16)] * 3, [(7, 32), (3, 96)], [(9, 48)] * 11, [(5, 16)] * 3]
    with torch.compiler.set_stance(force_backend=lambda graph, _: graphs.append(graph) or graph):
        for seed, layout in enumerate(map(layout_of, cases)):
            tensors, numbers = arguments(kernel, layout, dtype, seed)
            tensors = [tensors[0].abs() if t is None else t for t in tensors]
            ours = outcome(Compiled(layout), kernel, tensors, numbers)
            assert_alike(ours, outcome(Eager(layout), kernel, tensors, numbers), dtype)
    backends.compiled.cache_clear()
    assert len(graphs) == 1
