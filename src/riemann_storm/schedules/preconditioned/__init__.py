"""The preconditioned step, for networks and regressions. Start reading at ``plan.py``."""
