"""The twins of ``plain.py``, each of which passes over memory once. That file says what they do.

A twin has its kernel's arguments, after the range of entries that it works on. They all belong to
one member. Constants are cast to ``real``, or Numba would compute in float64.
"""

from __future__ import annotations

import numpy as np

from .jit import Entries, Flags, OptionalEntries, Real, exact, summing
from .plain import EPS


@exact
def _lerp(start: Real, end: Real, weight: Real) -> Real:
    """As in torch, the weights 0 and 1 give the two ends exactly."""
    if weight < 0.5:
        return start + weight * (end - start)
    return end - (type(weight)(1) - weight) * (end - start)


@exact
def _at_least(value: Real, bound: Real) -> Real:
    """Like ``torch.clamp``, this and the next keep a NaN."""
    return bound if value < bound else value


@exact
def _at_most(value: Real, bound: Real) -> Real:
    return bound if value > bound else value


@summing
def squares(start: int, stop: int, x: Entries) -> Real:
    total = type(x[start])(0)
    for i in range(start, stop):
        total += x[i] * x[i]
    return total


@exact
def times_(start: int, stop: int, vector: Entries, factor: Real) -> None:
    for i in range(start, stop):
        vector[i] *= factor


@exact
def mask_(start: int, stop: int, vector: Entries, zeros: Flags) -> None:
    zero = type(vector[start])(0)
    for i in range(start, stop):
        value = vector[i]
        vector[i] = zero if zeros[i] else value


# The dual stage


@exact
def clipped_dual_(
    start: int,
    stop: int,
    out: Entries,
    dual: Entries,
    x: Entries,
    beta: Real,
    bound: Real,
    weight: Real,
) -> None:
    stiffness = type(beta)(1) / beta
    for i in range(start, stop):
        multiplier = _at_most(_at_least(dual[i] + stiffness * x[i], -bound), bound)
        dual[i], out[i] = _lerp(dual[i], multiplier, weight), multiplier


# The direction's stage


@exact
def momentum_(
    start: int,
    stop: int,
    out: Entries,
    estimate: Entries,
    loss_grad: Entries,
    penalty_grad: OptionalEntries,
    weight: Real,
) -> None:
    zero = type(weight)(0)
    for i in range(start, stop):
        u = zero if penalty_grad is None else penalty_grad[i]
        new = _lerp(estimate[i], loss_grad[i], weight)
        estimate[i], out[i] = new, new + u


@exact
def nesterov_(
    start: int,
    stop: int,
    out: Entries,
    estimate: Entries,
    gradient: Entries,
    penalty_grad: OptionalEntries,
    weight: Real,
) -> None:
    real = type(weight)
    for i in range(start, stop):
        u = real(0) if penalty_grad is None else penalty_grad[i]
        loss_grad = gradient[i] - u
        new = _lerp(estimate[i], loss_grad, weight)
        estimate[i], out[i] = new, _lerp(loss_grad, new, real(1) - weight) + u


@exact
def second_moment_(
    start: int, stop: int, second_moment: Entries, gradient: Entries, weight: Real, resolution: Real
) -> None:
    zero = type(weight)(0)
    for i in range(start, stop):
        old, g = second_moment[i], gradient[i]
        is_resolved = resolution == 0 or abs(g) >= resolution * np.sqrt(old)
        second_moment[i] = _lerp(old, g * g, weight if is_resolved else zero)


@exact
def adapt_to_signs_(
    start: int,
    stop: int,
    second_moment: Entries,
    gradient: Entries,
    estimate: Entries,
    penalty_grad: OptionalEntries,
    rate: Real,
    resolution: Real,
    persistence: Real,
) -> None:
    real = type(rate)
    kept, turned, unresolved = np.exp(-rate), np.exp(rate), np.exp(-rate * persistence)
    for i in range(start, stop):
        old, g = second_moment[i], gradient[i]
        last = estimate[i] + (real(0) if penalty_grad is None else penalty_grad[i])
        along = g if last > 0 else -g if last < 0 else real(0)
        factor = kept if along > 0 else turned if along < 0 else real(1)
        factor = factor if abs(g) >= resolution * np.sqrt(old) else unresolved
        second_moment[i] = _at_most(old * factor, np.finfo(real).max)


@summing
def slopes(
    start: int,
    stop: int,
    gradient: Entries,
    estimate: Entries,
    penalty_grad: OptionalEntries,
    second_moment: Entries,
) -> Real:
    real = type(gradient[start])
    total = real(0)
    for i in range(start, stop):
        last = estimate[i] + (real(0) if penalty_grad is None else penalty_grad[i])
        total += last / np.sqrt(second_moment[i] + real(EPS**2)) * gradient[i]
    return total


@summing
def statistics(
    start: int,
    stop: int,
    x: Entries,
    gradient: Entries,
    estimate: Entries,
    penalty_grad: OptionalEntries,
    second_moment: OptionalEntries,
    average: OptionalEntries,
    eps: Real,
) -> tuple[Real, ...]:
    real = type(eps)
    agreement = scaled_gradient = scaled_last = lag = offset = growth = largest = real(0)
    change = penalty = penalty_over_roots = gradient_over_roots = entries = real(0)
    own = squares(start, stop, gradient)
    if average is not None:
        for i in range(start, stop):
            lag += (average[i] - x[i]) * gradient[i]
            offset += (average[i] - x[i]) ** 2
    if penalty_grad is not None:
        for i in range(start, stop):
            change += (gradient[i] - (estimate[i] + penalty_grad[i])) ** 2
            penalty += penalty_grad[i] ** 2
    if second_moment is None:
        scaled_gradient = own
        for i in range(start, stop):
            last = estimate[i] + (real(0) if penalty_grad is None else penalty_grad[i])
            agreement += gradient[i] * last
            scaled_last += last * last
    else:
        for i in range(start, stop):
            g, root = gradient[i], _at_least(np.sqrt(second_moment[i]), real(EPS))
            u = real(0) if penalty_grad is None else penalty_grad[i]
            scale = real(1) / (root + eps)
            scaled, last = g * scale, (estimate[i] + u) * scale
            agreement += scaled * last
            scaled_gradient += scaled * scaled
            scaled_last += last * last
            growth += x[i] * g
            largest += abs(x[i]) * root
            if penalty_grad is not None:
                penalty_over_roots += u * u / root
                gradient_over_roots += g * g / root
        entries = real(0 if penalty_grad is None else stop - start)
    cosines = agreement, scaled_gradient, scaled_last, lag, offset, own
    over_roots = penalty_over_roots, gradient_over_roots, entries
    return (*cosines, growth, largest, change, penalty, *over_roots)


# The preconditioner


@exact
def scale_(start: int, stop: int, direction: Entries, second_moment: Entries, eps: Real) -> None:
    for i in range(start, stop):
        direction[i] /= np.sqrt(second_moment[i]) + eps


@exact
def half_scale_(
    start: int,
    stop: int,
    direction: Entries,
    roots: Entries,
    halves: Entries,
    second_moment: Entries,
    eps: Real,
) -> None:
    real = type(eps)
    for i in range(start, stop):
        root = np.sqrt(second_moment[i])
        half = real(1) / np.sqrt(root + eps)
        direction[i], roots[i], halves[i] = direction[i] * half, root, half


@exact
def split_(
    start: int, stop: int, direction: Entries, shares: Entries, halves: Entries, threshold: Real
) -> None:
    real = type(threshold)
    for i in range(start, stop):
        v, half, share = direction[i], halves[i], shares[i] * (real(1) / threshold)
        share = real(0) if np.isnan(share) else _at_most(share, real(1))
        weighted, back = v * share, share * half
        direction[i], shares[i], halves[i] = v * half - weighted * back, back, weighted


# The move


@exact
def descend_(start: int, stop: int, x: Entries, direction: Entries, factor: Real) -> None:
    for i in range(start, stop):
        x[i] += factor * direction[i]


@exact
def decay_(
    start: int, stop: int, x: Entries, direction: Entries, factor: Real, decay: Real
) -> Real:
    for i in range(start, stop):
        move = factor * direction[i] + decay * x[i]
        x[i], direction[i] = x[i] + move, move
    return squares(start, stop, direction)


@exact
def _with_bits(checksum: np.int32, offset: Real) -> np.int32:
    return np.int32(checksum + np.float32(offset).view(np.int32))


@exact
def checksums(start: int, stop: int, x: Entries, average: Entries) -> np.int32:
    total = np.int32(0)
    for i in range(start, stop):
        total = _with_bits(total, x[i] - average[i])
    return total


@summing
def measure(
    start: int, stop: int, x: Entries, gradient: Entries, average: OptionalEntries
) -> tuple[Real, Real, np.int32]:
    gradient_squares = own_squares = type(x[start])(0)
    # One loop serves both cases, so that the average has no say in the order of the sums.
    checksum, other = np.int32(0), x if average is None else average
    for i in range(start, stop):
        gradient_squares += gradient[i] * gradient[i]
        own_squares += x[i] * x[i]
        checksum = _with_bits(checksum, x[i] - other[i])
    return gradient_squares, own_squares, checksum


@exact
def average_(start: int, stop: int, average: Entries, x: Entries, weight: Real) -> np.int32:
    total = np.int32(0)
    for i in range(start, stop):
        new = _lerp(average[i], x[i], weight)
        average[i], total = new, _with_bits(total, x[i] - new)
    return total


# These two see a stack as an array of ``members x outer x groups x inner``. A group has one index
# on the first axis and one on the third.


@summing
def _group_sums(
    totals: np.ndarray, start: int, outer: int, inner: int, stack: Entries, is_squared: bool
) -> None:
    totals[:], groups = 0, len(totals)
    for layer in range(outer):
        first = start + layer * groups * inner
        if inner == 1:  # Vector instructions then have to run across the groups.
            for group in range(groups):
                value = stack[first + group]
                totals[group] += value * value if is_squared else value
            continue
        for group in range(groups):
            total = totals[group]
            for i in range(first + group * inner, first + (group + 1) * inner):
                total += stack[i] * stack[i] if is_squared else stack[i]
            totals[group] = total


@exact
def _scale_groups(factors: np.ndarray, start: int, outer: int, inner: int, stack: Entries) -> None:
    groups = len(factors)
    for layer in range(outer):
        first = start + layer * groups * inner
        if inner == 1:
            for group in range(groups):
                stack[first + group] *= factors[group]
            continue
        for group in range(groups):
            factor = factors[group]
            for i in range(first + group * inner, first + (group + 1) * inner):
                stack[i] *= factor


@exact
def over_means_(members: int, outer: int, groups: int, inner: int, stack: Entries) -> None:
    factors, size = np.empty(groups, type(stack[0])), outer * groups * inner
    for start in range(0, members * size, size):
        _group_sums(factors, start, outer, inner, stack, False)
        for group in range(groups):
            factors[group] = type(stack[0])(outer * inner) / factors[group]
        _scale_groups(factors, start, outer, inner, stack)


@exact
def onto_balls_(
    members: int, outer: int, groups: int, inner: int, stack: Entries, radius: Real
) -> None:
    real, size = type(radius), outer * groups * inner
    factors = np.empty(groups, real)
    for start in range(0, members * size, size):
        _group_sums(factors, start, outer, inner, stack, True)
        for group in range(groups):
            ratio = radius / np.sqrt(factors[group])
            factors[group] = real(0) if np.isnan(ratio) else _at_most(ratio, real(1))
        _scale_groups(factors, start, outer, inner, stack)
