"""Difference-of-convex penalties, a file each."""

import math

from .._arrays import checks
from .capped_l1 import CappedL1
from .kinds.base import Penalty, as_penalty
from .kinds.separable import SeparablePenalty
from .kinds.thresholded import Thresholded
from .l1 import L1
from .l1_minus_l2 import L1MinusL2
from .log_sum import LogSum
from .mcp import MCP
from .scad import SCAD
from .transformed_l1 import TransformedL1
from .trimmed_l1 import TrimmedL1

__all__ = [
    "L1",
    "MCP",
    "PENALTIES",
    "SCAD",
    "CappedL1",
    "L1MinusL2",
    "LogSum",
    "Penalty",
    "SeparablePenalty",
    "Thresholded",
    "TransformedL1",
    "TrimmedL1",
    "as_penalty",
    "named_penalty",
]

PENALTIES: dict[str, type[Thresholded]] = {
    "l1": L1,
    "l1-l2": L1MinusL2,
    "log": LogSum,
    "mcp": MCP,
    "scad": SCAD,
    "transformed-l1": TransformedL1,
    "capped-l1": CappedL1,
    "trimmed-l1": TrimmedL1,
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
