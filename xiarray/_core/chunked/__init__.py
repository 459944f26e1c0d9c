"""The binned path for rows that lie in chunks: three passes, and no sort of the whole sample."""
