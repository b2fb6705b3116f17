"""Textbook problems with an independent optimum, which must be solved and stay solved."""
