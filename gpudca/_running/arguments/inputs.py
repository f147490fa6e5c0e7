"""The caller's keywords, data and model, checked before any work."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import HOST, Array, checks, labelled, like, ops, to_numpy, working_on
from ..._losses import LOSSES, Loss, Squared
from ..._losses.cox import Cox
from ..._losses.cox.timeline import read_survival
from ..._losses.likelihood import CoupledLoss
from ..._losses.multinomial import refuse_common_offset
from ..._operators import spectral
from ..._operators.convert import Source
from ..._operators.storage import in_memory
from ..._operators.user_products import stack
from ..._operators.weightless import on_weighted_rows, without_fill
from ..._penalties import Penalty, Thresholded
from ..._penalties.composed import Composed
from ..._penalties.kinds.base import missing_methods
from ..._penalties.regularisers.binding import bind
from ..._penalties.regularisers.bounded import checked_bounds
from ..._penalties.regularisers.general import Regulariser
from ..._solvers import GIST, METHODS, Method, PDCAe

DEFAULT_TOL = {"stationarity": 1e-3, "step": 1e-5}
_DEFAULT_MAX_ITER = 20_000


def as_penalty(penalty: Any) -> Penalty:
    """Any object with the methods of `Penalty` will do, or with `value` and `prox`."""
    if isinstance(penalty, type):
        raise TypeError(
            f"penalty must be an instance: pass {penalty.__name__}(lam), not the class."
        )
    missing = missing_methods(penalty)
    if missing and ("value" in missing or not hasattr(penalty, "prox")):
        raise TypeError(
            f"penalty must be an object such as gpudca.MCP(0.1), got {penalty!r}, which lacks "
            f"{', '.join(missing)}; see gpudca.Penalty."
        )
    checked: Penalty = penalty
    return checked


def as_loss(loss: Any) -> Loss:
    if not isinstance(loss, Loss):
        return LOSSES[checks.choice("loss", loss, LOSSES, "an instance of gpudca.Loss")]()
    if loss.smoothness is not None:
        checks.number("loss.smoothness", loss.smoothness, above=0)
    return loss


def as_method(method: Any) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: pass {method.__name__}(), not the class.")
    if isinstance(method, Method):
        if type(method).iterates is Method.iterates and type(method)._states is Method._states:
            raise TypeError(f"{type(method).__name__} must define iterates(self, problem, x).")
        return method
    return METHODS[checks.choice("method", method, METHODS, "a settings object such as PDCAe()")]()


def checked_precision(dtype: Any) -> str | None:
    if dtype is None:
        return None
    name = ops.precision(dtype)
    name = {"complex64": "float32", "complex128": "float64"}.get(name, name)
    return checks.choice("dtype", name, ("float32", "float64"), "None")


def _require_one_step(method: Method, penalty: Any, bounds: Any, l1_ratio: float) -> None:
    """A prox that couples the features is known only with no box, and one ridge for all."""
    if bounds is not None or l1_ratio < 1:
        how = "with l1_ratio" if bounds is None else "within bounds"
        raise ValueError(
            f"method={method.name!r} needs the prox of {type(penalty).__name__} {how}, which has "
            "no known form; use another method."
        )


@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    loss: Loss
    device: Any
    backend: str | None
    dtype: str | None
    kernels: str
    x0: Any
    fit_intercept: bool
    sample_weight: Any
    offset: Any
    bounds: Any
    ridge: float
    l1_ratio: float
    stop: str
    tol: float
    max_iter: int
    max_time: float | None
    lipschitz: str | float
    callback: Callable[[Any], object] | None
    history: bool
    progress: bool | None

    @property
    def given_lipschitz(self) -> float | None:
        """The caller's own constant, if the method uses one."""
        used = self.method._uses_lipschitz
        return self.lipschitz if used and isinstance(self.lipschitz, float) else None

    @property
    def is_watched(self) -> bool:
        """Whether the caller wants to see every iterate."""
        return self.history or self.callback is not None

    @classmethod
    def checked(cls, penalty: Penalty, given: dict[str, Any]) -> "Options":
        """`given` holds every keyword of `solve`."""
        names = [field.name for field in dataclasses.fields(cls)]
        for name in given.keys() - names:
            raise TypeError(f"Unknown argument {name!r}.{checks.suggestion(name, names)}")
        stop = checks.choice("stop", given["stop"], DEFAULT_TOL)
        method = as_method(given["method"])
        missing = missing_methods(penalty)
        if method._chooses_route and stop == "step":
            method = GIST() if missing else PDCAe()  # the paper's rule belongs to the paper's loops
        if method._uses_parts and missing:
            raise TypeError(
                f"method={method.name!r} needs {' and '.join(missing)}, which "
                f"{type(penalty).__name__} lacks; add them, or use method='gist'."
            )
        if method._uses_prox and not hasattr(penalty, "prox"):
            raise TypeError(
                f"method={method.name!r} needs the prox of the whole penalty, and "
                f"{type(penalty).__name__} has no prox(v, step); add one, or use method='pdcae'."
            )
        if (l1_ratio := checks.number("l1_ratio", given["l1_ratio"])) > 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1, got {l1_ratio!r}; try 0.5.")
        if method._uses_prox and getattr(penalty, "_coupling", False):
            _require_one_step(method, penalty, given["bounds"], l1_ratio)
        max_iter = method._paper_max_iter if stop == "step" else None
        defaults = {
            "tol": DEFAULT_TOL[stop],
            "max_iter": max_iter or _DEFAULT_MAX_ITER,
        }
        given = {**given, **{key: value for key, value in defaults.items() if given[key] is None}}
        max_time, lipschitz, progress = given["max_time"], given["lipschitz"], given["progress"]
        if not (given["callback"] is None or callable(given["callback"])):
            raise TypeError(f"callback must be a function or None, got {given['callback']!r}.")
        converted = {
            "method": method,
            "loss": as_loss(given["loss"]),
            "dtype": checked_precision(given["dtype"]),
            "kernels": checks.choice("kernels", given["kernels"], ("auto", "fused", "portable")),
            "fit_intercept": checks.flag("fit_intercept", given["fit_intercept"]),
            "ridge": checks.number("ridge", given["ridge"]),
            "l1_ratio": l1_ratio,
            "tol": checks.number("tol", given["tol"]),
            "max_iter": checks.integer("max_iter", given["max_iter"]),
            "max_time": None if max_time is None else checks.number("max_time", max_time),
            "lipschitz": checks.choice("lipschitz", lipschitz, spectral.METHODS, "a number")
            if isinstance(lipschitz, str)
            else checks.number("lipschitz", lipschitz, above=0),
            "history": checks.flag("history", given["history"]),
            "progress": None if progress is None else checks.flag("progress", progress),
        }
        return cls(**{**given, **converted})


def read_weights(source: Source, given: Any) -> tuple[Array | None, np.ndarray]:
    """The sample weights, and which of them are zero."""
    if given is None:
        return None, np.zeros(0, bool)
    weights = checks.vector("sample_weight", source.by_row(given), source.shape[0], "row of A")
    return weights, to_numpy(checks.real("sample_weight", weights)) == 0


def _wants_real(penalty: Penalty, bounds: Any) -> bool:
    return bounds is not None or (isinstance(penalty, Thresholded | Composed) and penalty.positive)


def is_linear_over_the_reals(source: Source, b: Array, penalty: Penalty, bounds: Any) -> bool:
    """Whether complex numbers are involved, and yet A(i x) is not i A x, or x must be real."""
    is_complex = "complex" in source.precision or ops.is_complex(b)
    return not source.is_complex_linear or (is_complex and _wants_real(penalty, bounds))


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The caller's data and model, checked for shape and still where the caller keeps them."""

    source: Source
    #: A vector; or a matrix, for a problem whose outputs are solved together.
    b: Array
    weights: Array | None
    loss: Loss
    penalty: Penalty
    fit_intercept: bool = False
    ridge: float = 0.0
    offset: Array | None = None
    bounds: np.ndarray | None = None
    #: Whether the outputs share one support.
    joint: bool = False
    l1_ratio: float = 1.0
    #: The caller's start, with one output after another.
    x0: Array | None = None
    #: What was taken from the columns and from b before set-up, which then fits no intercept.
    means: Array | None = None
    target_mean: complex = 0.0
    #: The mean of A x is then means·x + conjugate_means·x̄.
    conjugate_means: Array | None = None

    @classmethod
    def of(
        cls, A: Any, b: Any, penalty: Penalty, options: Options, joint: bool | None = None
    ) -> "Inputs":
        """With `joint` True or False, `b` is a matrix."""
        source, loss = Source.of(A, b), options.loss
        (rows, columns), offset = source.shape, source.by_row(options.offset)
        weights, is_weightless = read_weights(source, options.sample_weight)
        if isinstance(loss, Cox):
            b, joint = read_survival("b", b, is_weightless), False
        if joint is None and isinstance(loss, CoupledLoss):
            raise ValueError(
                "loss='multinomial' has several outputs; use DCClassifier, or solve_many or "
                "solve_path with a column for each class."
            )
        b = (
            checks.vector("b", source.by_row(b), rows, "row of A")
            if joint is None
            else checks.targets("b" if isinstance(loss, Cox) else "B", b, rows)
        )
        bounds = options.bounds
        if isinstance(bounds, tuple | list):
            bounds = tuple(map(source.by_column, bounds))
        bounds = None if bounds is None else checked_bounds(bounds, columns, source.names)
        bounds = None if bounds is None or np.isinf(bounds).all() else bounds
        if isinstance(penalty, Thresholded):
            penalty._require_shape(source.shape_of_input)
            penalty = penalty._following(source.names)
        inputs = cls(
            without_fill(source, is_weightless),
            on_weighted_rows(b, is_weightless),
            weights,
            loss,
            penalty,
            options.fit_intercept,
            options.ridge,
            bounds=bounds,
            joint=bool(joint),
            l1_ratio=options.l1_ratio,
        )
        is_real_linear = is_linear_over_the_reals(source, b, penalty, bounds)
        is_complex = inputs.is_complex or is_real_linear
        if offset is not None:
            offset = checks.offsets(offset, rows, inputs.outputs)
            refuse_common_offset(loss, offset)
            offset = offset if is_complex else checks.real("offset", offset)
            inputs = dataclasses.replace(inputs, offset=on_weighted_rows(offset, is_weightless))
        if is_complex and type(loss) is not Squared:
            raise ValueError(
                f"Complex data need loss='squared', got {type(loss).__name__}; use that loss, or "
                "stack the real and imaginary parts."
            )
        if joint is not None and is_real_linear:
            raise ValueError(
                "joint=True cannot give a real x for complex data, nor take an A that is linear "
                "only over the reals; stack the real and imaginary parts of A and B."
            )
        if is_real_linear:
            with working_on(source.home):
                inputs = inputs._over_the_reals()
        if options.x0 is None:
            return inputs
        x0 = inputs._flat_start(source.by_column(options.x0))
        return dataclasses.replace(inputs, x0=x0 if inputs.is_complex else checks.real("x0", x0))

    def _over_the_reals(self) -> "Inputs":
        """For an A that is linear only over the reals. Set-up would centre it as a complex matrix,
        so it is centred here. Real unknowns then give a real problem in the stacked parts.
        """
        source, put = self.source, self.source.home.put
        b, weights = checks.finite("b", put(self.b, "complex128")), self.weights
        if self.offset is not None:
            b = b - checks.finite("offset", put(self.offset, "complex128"))[:, 0]
        if weights is not None:
            weights = checks.nonnegative("sample_weight", put(weights, "float64"))
        is_stacked = _wants_real(self.penalty, self.bounds) or source.data.has_real_unknowns
        if source.kind == "sparse" and (self.fit_intercept or source.home != HOST):
            source = source.as_operator(self.dtype())
        inputs = dataclasses.replace(self, source=source, b=b, weights=weights, offset=None)
        inputs = inputs._centred() if self.fit_intercept else inputs
        if not is_stacked:
            return inputs
        weights = None if weights is None else ops.namespace(b).concat([weights, weights])
        stacked = {"source": inputs.source.stacked(), "b": stack(inputs.b), "weights": weights}
        return dataclasses.replace(inputs, **stacked)

    def _centred(self) -> "Inputs":
        source, xp = self.source, ops.namespace(self.b)
        shares = ops.times(ops.full(self.b.shape[0], 1, ops.real(self.b)), self.weights)
        shares = ops.to_complex(shares / ops.nonzero_or_one(xp.sum(shares)))
        target_mean, conjugate_means = complex(xp.sum(shares * self.b)), None
        if source.kind == "dense":
            matrix = source.home.put(in_memory(source.data), "complex128")
            means = shares @ matrix
            data = source.home.put(matrix - means, source.dtype(None, True))
        else:
            u, v = (ops.widen(source.data.rmatvec(unit * shares)) for unit in (1, 1j))
            means, conjugate_means = (ops.conj(u) + 1j * ops.conj(v)) / 2, (u + 1j * v) / 2
            data = source.data.then(
                lambda z: z - xp.sum(shares * z), lambda r: r - shares * xp.sum(r)
            )
        return dataclasses.replace(
            self,
            source=dataclasses.replace(source, data=data, uploads=None),
            b=self.b - target_mean,
            fit_intercept=False,
            means=means,
            target_mean=target_mean,
            conjugate_means=conjugate_means,
        )

    @property
    def is_complex(self) -> bool:
        return "complex" in self.source.precision or ops.is_complex(self.b)

    @property
    def outputs(self) -> int:
        if isinstance(self.loss, CoupledLoss):
            return self.loss.outputs(self.b)
        return 1 if self.b.ndim == 1 else int(self.b.shape[1])

    @property
    def shape_of_x(self) -> tuple[int, ...]:
        """As the caller gets it. The solvers have one output after another."""
        is_vector = self.b.ndim == 1 or isinstance(self.loss, Cox)
        return (self.source.shape[1],) if is_vector else (self.outputs, self.source.shape[1])

    def _flat_start(self, x0: Any) -> Array:
        if len(self.shape_of_x) == 1:
            x0 = labelled.aligned("x0", x0, self.source.names)
            return checks.vector("x0", x0, *self.shape_of_x, "column of A")
        x0 = checks.starts(x0, *self.shape_of_x)
        return ops.namespace(x0).reshape(x0, (-1,))

    def regulariser(self, penalty: Penalty, x: Array) -> Regulariser:
        model = (self.bounds, self.outputs, self.joint, self.l1_ratio)
        return bind(penalty, self.ridge, x, *model, of_operator=self.source.shape_of_input)

    def dtype(self, precision: str | None = None) -> str:
        """The name of the working dtype; by default, in A's own precision."""
        return self.source.dtype(precision, self.is_complex)

    def weights_like(self, model: Array) -> Array | None:
        if self.weights is None:
            return None
        return checks.nonnegative("sample_weight", like(self.weights, model, ops.real_dtype(model)))
