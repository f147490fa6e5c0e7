"""A problem as the device's kernels read it: real variables in groups, and rows with formulas.

A complex coefficient is a group of two. Where there are several outputs, their intercepts are the
first variables. `rounds.cu` describes the buffers.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._arrays import Array, Place, ops, to_numpy
from ..._arrays.tracing import Program, trace
from ..._losses.likelihood import CoupledLoss
from ..._operators.centred import uncentred
from ..._penalties.regularisers.grouped import GroupRegulariser
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem import CoupledTerm, DataTerm, Evaluation, SparseProblem
from ..formulas import coupled_formulas, is_traceable, row_fields, row_formulas
from . import likelihoods
from .launcher import Launcher, blocks_for
from .source import SETTINGS, STAGE_ROWS, TABLE_ROWS, THREADS, assemble

#: Each variable reads all of its group, so groups must have a mean size, by variable, within this.
_LARGEST_GROUPS = 1024
_NO_PENALTY = dict.fromkeys(("subgradient", "penalty_term"), trace(lambda *given: 0.0, 3))


def _by_entry(data: DataTerm) -> DataTerm:
    """The same rows with no intercept inside, and real."""
    fields = {name: v for name in DataTerm.ROW_FIELDS if (v := getattr(data, name)) is not None}
    if ops.is_complex(data.target):
        fields = {name: to_numpy(v) for name, v in fields.items()}
        fields = {
            k: v.repeat(2) if k == "weights" else ops.interleaved(v) for k, v in fields.items()
        }
    return dataclasses.replace(DataTerm(data.loss, None, None, data.total_weight), **fields)


def suits(problem: SparseProblem) -> bool:
    data, penalty = problem.data, problem.penalty
    if isinstance(penalty, GroupRegulariser):
        sizes = penalty.groups.sizes
        if sizes @ sizes > _LARGEST_GROUPS * sizes.sum():
            return False
    return isinstance(data.loss, CoupledLoss) or is_traceable(_by_entry(data))


class DeviceModel:
    """What holds at every λ. If it `is_correction`, columns are stepped as if of unit length."""

    def __init__(self, launch: Launcher, problem: SparseProblem, is_correction: bool) -> None:
        data, self.launch, self.is_correction = problem.data, launch, is_correction
        self.data, self.vectors = data, Place.of(problem.squares)
        self.width = 2 if ops.is_complex(problem.operator.model) else 1
        self.intercepts = len(data.guess) if isinstance(data, CoupledTerm) else 0
        self.rows = self.width * problem.operator.shape[0]
        self.size = self.intercepts + self.width * problem.operator.shape[1]
        self.blocks = min(THREADS, blocks_for(max(self.size, self.rows)))
        #: For a loss that couples entries; its two fields are then the residuals of a trial.
        self.likelihood: Any = None
        if isinstance(data.loss, CoupledLoss):
            self.likelihood = likelihoods.fused_likelihood(data.host_likelihood(), launch.place)
            self.formulas, fields = coupled_formulas(), [np.zeros(self.rows)] * 2
            self._offset = None if data.offset is None else launch.place.put(data.offset)
        else:
            by_entry = _by_entry(data)
            self.formulas, fields = row_formulas(by_entry), list(row_fields(by_entry).values())
        self.fields = len(fields)
        # The kernels that apply no penalty are compiled once, whichever the stages have.
        formulas = self.formulas | _NO_PENALTY
        self.trials_source = assemble("iteration.cu", "pdcae.cu", formulas=formulas)
        self.rounds_source = assemble("iteration.cu", "rounds.cu", formulas=formulas)
        table = [*self._table(problem).ravel()[None], *map(to_numpy, fields)]
        self.table = launch.place.put(np.concatenate(table, dtype=np.float64))

    def each(self, out: np.ndarray, values: Array, of_intercepts: float) -> None:
        """Fill a row from a number, or from a vector with an entry for each feature."""
        out[: self.intercepts] = of_intercepts
        out[self.intercepts :].reshape(-1, self.width).T[:] = to_numpy(values)

    def _table(self, problem: SparseProblem) -> np.ndarray:
        penalty, squares = problem.penalty.like(np.zeros(0)), to_numpy(problem.squares)
        table, (low, high) = np.empty((len(TABLE_ROWS), self.size)), penalty.box()
        row, weight = dict(zip(TABLE_ROWS, table, strict=True)), self.data.total_weight
        if self.is_correction:
            pooled = ops.nonzero_or_one(penalty.at(1.0).pooled(squares))
            self.each(row["METRIC"], 1 / pooled, self.data.outputs / weight)
        else:
            self.each(row["METRIC"], 1.0, self.data.outputs * problem.smooth.intercept_metric)
        self.each(row["LOW"], np.where(squares > 0, low, 0.0), -math.inf)
        self.each(row["HIGH"], np.where(squares > 0, high, 0.0), math.inf)
        means = uncentred(problem.operator)[1] if self.width == 1 else None
        self.each(row["MEAN"], 0.0 if means is None else means, 0.0)
        self.each(row["SQUARES"], squares, weight / self.data.outputs)
        row["FIRST"][:], row["MEMBERS"][:], row["PLACE"][:] = self._groups(penalty)
        self.largest_group = int(row["MEMBERS"].max())
        #: The variable at each position.
        self.places = row["PLACE"].astype(np.int64)
        return table

    def _groups(self, penalty: SparseRegulariser) -> tuple[Array, Array, Array]:
        """For each variable its group's first position and size; for each position its variable."""
        own = np.arange(self.size)
        if self.width == 1 and not isinstance(penalty, GroupRegulariser):
            return own, 1, own
        member = np.arange((self.size - self.intercepts) // self.width)
        if isinstance(penalty, GroupRegulariser):  # the unpenalised stand alone
            is_penalised = penalty.groups.spread(penalty.weights) > 0
            member = np.where(is_penalised, penalty.groups.member, len(member) + member)
        labels = np.r_[own[: self.intercepts], self.intercepts + member.repeat(self.width)]
        sizes = np.bincount(labels)
        return (sizes.cumsum() - sizes)[labels], sizes[labels], np.argsort(labels, kind="stable")

    def coupled(self, z: Array, with_loss: bool = False) -> tuple[Array, Array]:
        """The residual and the loss, by the `likelihood`."""
        found: tuple[Array, Array]
        found = self.likelihood(z if self._offset is None else z + self._offset, with_loss)
        return found

    def upload(self, at: Evaluation) -> tuple[Array, Array]:
        """A point's buffer, and its gradient."""
        xp, shifts, z = ops.namespace(at.x), self.vectors.put(np.zeros(0)), at.z
        if self.intercepts:
            shifts = self.vectors.put(self.data.intercepts_at(at))
            z = xp.reshape(xp.reshape(z, (self.intercepts, -1)) + shifts[:, None], (-1,))
        parts = (shifts, at.x, shifts, at.last_exact_x, z, at.residual, 0 * shifts, at.gradient)
        whole = xp.concat([ops.widen(ops.interleaved(part)) for part in parts])
        whole = self.launch.place.put(whole)
        return whole[: -self.size], whole[-self.size :]

    def fetched(self, v: Array, like: Array) -> Array:
        """A vector of real numbers on the device, as the problem has such vectors."""
        v = self.vectors.put(v)
        return ops.cast(ops.paired(v) if self.width == 2 else v, like.dtype)


def penalty_formulas(penalty: SparseRegulariser) -> dict[str, Program]:
    """Of a group's own λ, its length and the coupling's share."""
    methods = {
        "subgradient": SparseRegulariser.subgradient,
        "penalty_term": SparseRegulariser.terms,
    }
    return {name: penalty.trace(method, 2) for name, method in methods.items()}


class Stage:
    """A model under one penalty."""

    def __init__(self, model: DeviceModel, problem: SparseProblem) -> None:
        self.model, self.problem, penalty = model, problem, problem.penalty
        formulas = model.formulas | penalty_formulas(penalty)
        self.trials_source = assemble("iteration.cu", "pdcae.cu", formulas=formulas)
        self.rounds_source = assemble("iteration.cu", "rounds.cu", formulas=formulas)
        constants = [value for program in formulas.values() for value in program.constants]
        self.settings: dict[str, float] = dict.fromkeys(SETTINGS, 0.0) | {
            "LAM": penalty.lam,
            "COUPLING": penalty.coupling,
            "FREE_COUNT": min(penalty.free_count, model.size),
            "ROW_FIELD_COUNT": model.fields,
            "CONSTANT_COUNT": len(constants),
            "CORRECTION": model.is_correction,
            "INTERCEPTS": model.intercepts,
            "PARTS_OF_A_NUMBER": model.width,
        }
        rows = len(STAGE_ROWS) * model.size
        buffer = np.empty(rows + len(SETTINGS) + len(constants))
        buffer[rows:] = *self.settings.values(), *constants
        weights, thresholds, scales, ridges = buffer[:rows].reshape(len(STAGE_ROWS), -1)
        own = 1.0 if penalty.weights is None else penalty.penalty._per_feature(penalty.weights)
        model.each(weights, own, 0.0)
        model.each(thresholds, penalty.thresholds, 0.0)
        model.each(scales, problem.scale, math.inf)
        model.each(ridges, penalty.ridges, 0.0)
        #: The first arguments of each kernel of `rounds.cu`.
        self.arguments = model.launch.place.put(buffer), model.table, model.size, model.rows
