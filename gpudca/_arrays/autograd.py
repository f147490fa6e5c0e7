"""Calls into code that may be a user's. It may use torch's autograd; the solvers never do."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import ops


def _detached(value: Any) -> Any:
    return value.detach() if ops.library(value) == "torch" else value


def call(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """`function(first, *others)`, where no graph enters or leaves.

    It gets aliases of the tensors, so asking for their gradients does not mark the solver's own.
    """
    if type(first) is np.ndarray or ops.library(first) != "torch":
        return function(first, *others)
    import torch

    with torch.enable_grad():
        return _detached(function(first.detach(), *map(_detached, others)))
