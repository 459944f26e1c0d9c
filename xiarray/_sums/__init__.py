"""Ranks and kernel sums. `engine.py` says what the sums are, and how to ask for them.

Nothing here knows a statistic. The compiled bodies of `name.py` lie in `name_numba.py` and
`name_cuda.py`, which are imported only when they are used.
"""
