"""Living inside torch: groups, blocks, closures, precision, sharding and checkpoints.

Nothing here holds a formula. Start with ``step.py`` for the course of a step.
"""
