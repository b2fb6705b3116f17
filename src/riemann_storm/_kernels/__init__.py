"""The passes over the weights, each written once in torch and once more as a fused loop.

::

    plain.py      the kernels in torch, which define what each one does
    fused.py      their twins, which Numba compiles for a CPU
    jit.py        how those are compiled and cached
    backends.py   how a block runs a kernel: in torch, through torch.compile, or as its twin
"""
