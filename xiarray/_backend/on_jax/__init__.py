"""JAX: all work is traced and compiled, so loops and branches are those of `lax`."""
