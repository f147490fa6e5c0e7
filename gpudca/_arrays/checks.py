"""Argument checks. Each error names the argument, the rule, the value received and the fix."""

import difflib
import inspect
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import ops
from .ops import Array


def number(name: str, value: Any, *, above: float | None = None) -> float:
    """A finite real number: at least zero, or strictly greater than `above`."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a real number, got {value!r}; pass a float.")
    value = float(value)
    if not math.isfinite(value) or (value < 0 if above is None else value <= above):
        rule = "at least 0" if above is None else f"greater than {above:g}"
        raise ValueError(f"{name} must be finite and {rule}, got {value!r}; pass such a number.")
    return value


def integer(name: str, value: Any, *, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {value!r}; pass an int.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}; pass a larger value.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def suggestion(value: object, options: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(value).lower(), list(options), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: Any, options: Iterable[str], other: str = "") -> str:
    """One of `options`; `other` describes what else the argument may be."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    listed = ", ".join(map(repr, options)) + (f", or {other}" if other else "")
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {listed}; got {value!r}.{suggestion(value, options)}")


def refuse_masks(name: str, value: Any) -> None:
    """NumPy would drop them, also from the rows of a list."""
    parts = value if isinstance(value, list | tuple) else [value]
    if count := sum(np.ma.count_masked(v) for v in parts if isinstance(v, np.ma.MaskedArray)):
        raise ValueError(f"{name} has {count} masked entries; fill or drop them first.")


def refuse_operators(name: str, value: Any) -> None:
    """Where entries are needed, or an operator lacks what `Source` asks of one."""
    if any(hasattr(value, way) for way in ("__array__", "__len__", "__buffer__", "toarray")):
        return
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        raise TypeError(
            f"{name} is an operator, and here its entries are needed; pass an array or a sparse "
            "matrix. gpudca.solve and solve_path take an operator as A."
        )
    if callable(value) or any(hasattr(value, a) for a in ("matvec", "rmatvec", "__matmul__")):
        lacks = [a for a in ("shape", "matvec", "rmatvec") if not hasattr(value, a)]
        raise TypeError(
            f"{name} is no array, and as an operator it has no {' or '.join(lacks)}. Only "
            "gpudca.solve and its kin take one, with shape, matvec (A x) and rmatvec (Aᴴ r)."
        )


def as_array(name: str, value: Any) -> Array:
    """`value` as a numeric array of its own library, without a copy where possible."""
    kind = ops.library(value)
    if kind == "torch":
        return value.detach().resolve_conj().resolve_neg()
    if kind != "numpy":
        return value
    if type(value) is not np.ndarray:
        refuse_masks(name, value)
        refuse_operators(name, value)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(v, str | bytes) for v in array.flat):
            array = array.astype(np.float64) if array.ndim else array
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers with none missing ({error})."
        ) from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, got {type(value).__name__} of dtype {array.dtype}; "
            "convert it to floats."
        )
    return array


def matrix_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be a matrix, got shape {tuple(shape)}; reshape it to (rows, columns)."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty (shape {tuple(shape)}); pass at least a row and column.")


def vector(name: str, value: Any, size: int | None = None, per: str = "") -> Array:
    """A vector of `size` entries, one `per` something; a single column is accepted too."""
    array = as_array(name, value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.shape[0] == 0 or size not in (None, array.shape[0]):
        wanted = "a non-empty vector" if size is None else f"of shape ({size},), one per {per}"
        raise ValueError(f"{name} must be {wanted}; got shape {tuple(array.shape)}.")
    return array


def targets(name: str, value: Any, rows: int) -> Array:
    """A matrix with a column for each output."""
    array = as_array(name, value)
    if array.ndim != 2 or array.shape[0] != rows or not array.shape[1]:
        raise ValueError(
            f"{name} must be of shape ({rows}, k), with a column for each target; got shape "
            f"{tuple(array.shape)}."
        )
    return array


def starts(value: Any, count: int, columns: int) -> Array:
    array = as_array("x0", value)
    if tuple(array.shape) != (count, columns):
        raise ValueError(
            f"x0 must be of shape ({count}, {columns}), a row per target; got {array.shape}."
        )
    return array


def offsets(value: Any, rows: int, outputs: int) -> Array:
    """A matrix with a column for each output, or one for all."""
    array = as_array("offset", value)
    if tuple(array.shape) not in ((rows,), (rows, 1), (rows, outputs)):
        wanted = f"({rows},)" + (f" or ({rows}, {outputs})" if outputs > 1 else "")
        raise ValueError(f"offset must be of shape {wanted}; got shape {tuple(array.shape)}.")
    return array[:, None] if array.ndim == 1 else array


def _refuse_first(name: str, array: Array, bad: Array, rule: str, fix: str) -> None:
    if ops.count(bad):
        place = tuple(int(index[0]) for index in ops.namespace(bad).nonzero(bad))
        value = complex(array[place]) if ops.is_complex(array) else float(array[place])
        entry = f"{name}[{', '.join(map(str, place))}]"
        raise ValueError(f"{name} must {rule}, but {entry} is {value}; {fix}.")


def finite(name: str, array: Array) -> Array:
    bad = ~ops.namespace(array).isfinite(array)
    _refuse_first(name, array, bad, "be finite", "remove or fill in such entries")
    return array


def real(name: str, array: Array) -> Array:
    if ops.is_complex(array):
        raise TypeError(f"{name} must be real, got dtype {array.dtype}; pass real numbers.")
    return array


def factors(name: str, array: Array) -> Array:
    """Numbers from zero to infinity, both included."""
    _refuse_first(name, array, ~(array >= 0), "not be negative or NaN", "correct such entries")
    return array


def nonnegative(name: str, array: Array, fix: str = "correct such entries") -> Array:
    _refuse_first(name, array, finite(name, array) < 0, "not be negative", fix)
    return array


def subclasses_among(names: dict[str, Any], base: Any) -> list[Any]:
    """The registry of a package: the concrete subclasses of `base` that it has imported."""
    classes = (value for value in names.values() if isinstance(value, type))
    return [cls for cls in classes if issubclass(cls, base) and not inspect.isabstract(cls)]


def wants_gradient(value: Any) -> bool:
    """In torch's backward mode, or in its forward mode."""
    if ops.library(value) != "torch":
        return False
    from torch.autograd import forward_ad

    return bool(value.requires_grad or forward_ad.unpack_dual(value).tangent is not None)


def with_gradients(fields: dict[str, Any]) -> dict[str, Any]:
    """An attribute that names the tensors which want a gradient, before they become numbers."""
    names = tuple(name for name, value in fields.items() if wants_gradient(value))
    return {"_detached": names} if names else {}
