"""CUDA kernels in Python, for CuPy's and PyTorch's arrays. Only `kernels.py` imports CuPy."""
