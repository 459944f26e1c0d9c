"""Run one script of this folder, as in `python bench timings/peers`. They share `common.py`."""

import runpy
import sys
from pathlib import Path

del sys.argv[0]
runpy.run_path(str((Path(__file__).parent / sys.argv[0]).with_suffix(".py")), run_name="__main__")
