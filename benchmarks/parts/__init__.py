"""What the scripts share: problems with independent checks, solvers, and timing."""

import pathlib
import sys

#: A bare checkout then finds the package. So do all for the emulated device.
ROOT = pathlib.Path(__file__).parents[2]
sys.path.append(str(ROOT))
