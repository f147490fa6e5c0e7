"""`python -m emulated SCRIPT ...` or `... -m MODULE ...` runs it on the emulated device."""

import os
import runpy
import sys

from . import device

with device("cupy"):
    if sys.argv[1] == "-m":
        del sys.argv[:2]
        runpy.run_module(sys.argv[0], run_name="__main__")
    else:
        del sys.argv[0]
        sys.path.insert(0, os.path.dirname(sys.argv[0]))
        runpy.run_path(sys.argv[0], run_name="__main__")
