"""The mathematics: pure functions of a `Sample`. They import the backends alone, and never warn.

Equations such as (3.2) are the paper's, and those such as (D.1) the manual's. Its page on theory
states both kinds, with the symbols that the code uses.
"""
