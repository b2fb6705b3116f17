"""The default's plain and preconditioned updates of one matrix under ``L1``, given a plan.

It is slow and literal, and shares no code with the package.
"""

import torch


def tangent(x, g, is_stiefel):
    return g - x @ (x.T @ g + g.T @ x) / 2 if is_stiefel else g


def correction(plan, change, noise):
    """``c (g - g_previous)``."""
    return change * min(1, plan.max_correction * noise.norm() / change.norm().clamp_min(1e-300))


def whitened(plan, v, roots, whitening):
    """``(I + W (L - I) W) v``, where ``L`` mixes the entries of each row."""
    w = (roots / roots.mean(1, keepdim=True) / plan.whitening_threshold).clamp(max=1)
    return v + w * ((w * v) @ (whitening - torch.eye(len(whitening))))


def step(plan, old, x, g, g_previous, strength, is_stiefel, whitening):
    """Return the new point and the new state. ``whitening`` is ``L``, or None."""
    u = (old["dual0"] + x / plan.smoothing).clamp(-strength, strength)
    new = {"dual0": old["dual0"].lerp(u, plan.dual_weight)}

    alpha, d = plan.momentum_weight, old["estimate"]
    total = tangent(x, plan.grad_scale * g + u, is_stiefel)
    if g_previous is not None:
        before = tangent(old["previous"], plan.grad_scale * g_previous + u, is_stiefel)
        d = d + correction(plan, total - before, total - u - d)
    d = d.lerp(total - u, alpha)

    if plan.kind.name == "PLAIN":
        direction = tangent(x, d + u, is_stiefel)
        new["estimate"] = direction - u  # The estimate is carried along the manifold.
    else:
        v = old["second_moment"]
        is_resolved = total.abs() >= plan.resolution * v.sqrt()
        v = torch.where(is_resolved, v.lerp(total**2, plan.second_moment_weight), v)
        if plan.collects_stats:
            signs = (total * (old["estimate"] + u)).sign()
            is_resolved = total.abs() >= plan.resolution * v.sqrt()
            v = v * (-plan.sign_adaptation * signs.where(is_resolved, plan.persistence)).exp()
        new |= {"estimate": d, "second_moment": v}
        half = (v.sqrt() + plan.eps).rsqrt()
        direction = half * (d.lerp(total - u, alpha) + u)  # This is Nesterov's momentum.
        if whitening is not None:
            direction = whitened(plan, direction, v.sqrt(), whitening)
        direction = half * direction

    zeta = plan.max_update_norm / max(plan.clip_threshold, direction.norm())
    return plan.weight_decay_factor * x - zeta * direction, new


def retractions(x, z):
    """The polar factor of ``z``, and the Q factor that a long move from ``x`` takes instead."""
    left, _, right = torch.linalg.svd(z, full_matrices=False)
    q, r = torch.linalg.qr(x + tangent(x, z - x, is_stiefel=True))
    return left @ right, q * r.diagonal().sign()
