"""In the image, each user has caches of their own for CuPy and Matplotlib.

CuPy writes files that only their owner can read, and fails on one that it cannot read. Python runs
this at its start, so it also holds where Kubernetes replaces the image's command.
"""

import os

for variable, name in ("CUPY_CACHE_DIR", "cupy"), ("MPLCONFIGDIR", "matplotlib"):
    os.environ.setdefault(variable, f"/cache/{name}-{os.getuid()}")
