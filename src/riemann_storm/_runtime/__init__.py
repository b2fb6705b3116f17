"""Living inside torch: groups, stacking, closures, precision, sharding and checkpoints.

Nothing here holds a formula. Start with ``transaction.py`` for the course of a step.
"""
