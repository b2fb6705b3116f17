"""What is worked out once and kept until the user changes something. Start with ``cache.py``."""
