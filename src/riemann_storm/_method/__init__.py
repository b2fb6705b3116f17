"""The mathematics, on blocks of tensors. Nothing here knows ``torch.optim``.

A step has three stages, which ``_runtime/stepping/step.py`` calls in this order::

    dual.py        u = prox of h*/w at (A(x) + beta y) / w, and y moves towards u
    direction.py   d = (1 - alpha) (d + c (g - g_previous)) + alpha g
                   D = tangent(x, d + A'(x)^T u), and then P D
    move.py        x = retract(x, -zeta P D)

They take their numbers from the block's ``Plan``, and ``state.py`` says what they remember.
"""
