"""What the user can ask of a run: finished weights, a preview of them, and a summary."""
