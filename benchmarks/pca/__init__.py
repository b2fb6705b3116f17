"""The optimizer on PCA and its relatives."""
