"""The passes over the weights, each written once in torch and once more as a fused loop.

::

    plain.py      the kernels in torch, which define what each one does
    fused.py      their twins, which Numba compiles for a CPU
    thin.py       the twin of a whole plain step on a thin matrix
    jit.py        how the twins are compiled and cached
    backends.py   how a block runs a kernel in torch, eagerly or through torch.compile
    driver.py     how it runs a twin instead
    choice.py     which of those it does
"""
