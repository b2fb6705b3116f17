"""Neural networks: their models, their rivals, and the races between them."""
