"""Part of the stand-in for CuPy."""

import cupy
import scipy.special

log_ndtr = cupy.on_device(scipy.special.log_ndtr, "cupyx.scipy.special.log_ndtr")
ndtri = cupy.on_device(scipy.special.ndtri, "cupyx.scipy.special.ndtri")
