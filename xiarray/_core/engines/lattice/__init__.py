"""The lattice: sums at equally spaced nodes, for one numeric x and any classes beside it.

`nodes.py` states the one operation that differs between machines. Its three bodies are `strips.py`
in array code, `sweep.py` for Numba and `cuda_strips.py` for a GPU.
"""
