"""Parameters that are sharded or replicated over several processes."""
