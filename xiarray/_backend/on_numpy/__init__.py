"""NumPy: threads, cache-sized tiles, and operations tuned for the host."""
