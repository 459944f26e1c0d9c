"""The binned path: rows are added into cells of (block of y) by (cell of x), and matrix products
on that table give every kernel sum. Shapes are static, and the rows need no order in x.
"""
