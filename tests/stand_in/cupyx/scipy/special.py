"""Part of the stand-in for CuPy."""

import cupy
import scipy.special

erfc = cupy.on_device(scipy.special.erfc)
