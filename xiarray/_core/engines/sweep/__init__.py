"""The sweep: one compiled pass over the rows, for one numeric x and any classes beside it."""
