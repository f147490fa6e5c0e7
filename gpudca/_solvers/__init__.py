"""The solvers, each written once against the Array API as a generator of states."""

from typing import Any

from .._arrays import checks
from .auto.method import Auto
from .base import Method
from .gist import GIST
from .pdcae import PDCA, PDCAe

__all__ = ["GIST", "METHODS", "PDCA", "Auto", "Method", "PDCAe", "as_method"]

METHODS: dict[str, type[Method]] = {cls.name: cls for cls in (Auto, PDCAe, PDCA, GIST)}


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    return METHODS[checks.choice("method", method, METHODS, "a settings object such as PDCAe()")]()
