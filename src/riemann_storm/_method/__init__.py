"""The mathematics, on blocks of tensors. Nothing here knows ``torch.optim``.

Start with ``state.py`` for what is remembered, and ``update.py`` for what a step does.
"""
