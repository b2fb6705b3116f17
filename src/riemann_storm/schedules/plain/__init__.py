"""The step with ``P = I``, for subspaces and foreign metrics. Start reading at ``plan.py``."""
