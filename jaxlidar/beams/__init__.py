"""A scan's beam grid and its points' times, recovered on the host. Nothing here imports JAX."""
