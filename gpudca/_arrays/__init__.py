"""Namespaces, devices, transfers and argument checks: the only layer that knows its library."""

from .ops import Array, Namespace
from .place import HOST, Place, like, on_host, to_numpy
from .record import Record
from .settings import restoring, working_on

__all__ = [
    "HOST",
    "Array",
    "Namespace",
    "Place",
    "Record",
    "like",
    "on_host",
    "restoring",
    "to_numpy",
    "working_on",
]
