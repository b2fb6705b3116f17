"""What happens in every step. Start with ``step.py``."""
