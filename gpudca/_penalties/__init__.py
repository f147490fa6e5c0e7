"""Difference-of-convex penalties, a file each.

Each import of one below makes it a built-in: public in `gpudca`, and a choice by its `_name`.
"""

import math

from .._arrays import checks
from .kinds.base import Penalty as Penalty
from .kinds.separable import SeparablePenalty as SeparablePenalty
from .kinds.thresholded import Thresholded as Thresholded

# isort: off
from .l1 import L1 as L1
from .l1_minus_l2 import L1MinusL2 as L1MinusL2
from .log_sum import LogSum as LogSum
from .mcp import MCP as MCP
from .scad import SCAD as SCAD
from .transformed_l1 import TransformedL1 as TransformedL1
from .capped_l1 import CappedL1 as CappedL1
from .trimmed_l1 import TrimmedL1 as TrimmedL1

# isort: on

PENALTIES: dict[str, type[Thresholded]] = {
    cls._name: cls for cls in checks.subclasses_among(globals(), Thresholded)
}


def named_penalty(name: str, lam: float, gamma: float | None, **keywords: object) -> Thresholded:
    """A built-in by name, with `gamma` as its shape parameter, if it has one. Infinity is ℓ1."""
    cls = PENALTIES[checks.choice("penalty", name, PENALTIES, "a penalty object")]
    if cls._shape_name and isinstance(gamma, float) and gamma == math.inf:
        cls = L1
    if cls is TrimmedL1:
        if gamma is None:
            raise ValueError(
                "penalty='trimmed-l1' needs gamma, the number of unpenalised coefficients."
            )
        gamma = int(gamma) if isinstance(gamma, float) and gamma.is_integer() else gamma
    if gamma is not None and cls._shape_name:
        keywords[cls._shape_name] = gamma
    return cls(lam, **keywords)  # type: ignore[arg-type]
