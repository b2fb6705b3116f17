"""The primal-dual step, for composite problems. Start reading at ``plan.py``."""
