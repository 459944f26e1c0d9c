"""Pure array functions on (samples, n) arrays. Their input has been checked."""
