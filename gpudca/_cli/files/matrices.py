"""Which variables or columns of the user's files are A and b."""

import contextlib
import math
import pathlib
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..messages import listed, note
from .matlab import Variable
from .staging import File, opened
from .table import DataTable
from .tables import Request, read_table
from .variables import load, variables

#: The usual names of the matrix, each with that of its right-hand side.
_PAIRS = {"a": "b", "x": "y"}
#: What people call the true coefficients, which they often store beside the problem.
_TRUTH = re.compile(r"(x|beta|theta|coef|sol|true|truth)\w*|w(_?(0|true|star|opt|ref|hat))?")


class Part(NamedTuple):
    value: Any
    #: The variable or the columns that it was taken from.
    origin: str


def _own(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _candidates_for_a(found: dict[str, Variable]) -> list[str]:
    matrices = [name for name, v in found.items() if len(v.shape) == 2 and not v.is_vector]
    lengths = {
        max(v.shape) for n, v in found.items() if v.is_vector and not _TRUTH.fullmatch(_own(n))
    }
    matrices = [name for name in matrices if found[name].shape[0] in lengths] or matrices
    for usual in _PAIRS:  # a single column or row counts only under such a name
        if named := [name for name in matrices or found if _own(name) == usual]:
            return [name for name in named if name == usual.upper()] or named
    return matrices or [name for name in found if name == "features"]


def _candidates_for_b(found: dict[str, Variable], matrix: str, rows: int) -> list[str]:
    vectors = [
        name
        for name, v in found.items()
        if v.is_vector and name != matrix and not _TRUTH.fullmatch(_own(name))
    ]
    usual = [name for name in vectors if _own(name) in _PAIRS.values()]
    fitting = [name for name in vectors if math.prod(found[name].shape) == rows]
    usual = [name for name in usual if name in fitting] if fitting else usual
    paired = [name for name in usual if _own(name) == _PAIRS.get(_own(matrix))]
    return [name for name in paired if name == _own(name)] or paired or usual or fitting


def _pick(
    file: File, found: dict[str, Variable], role: str, wanted: str | None, names: list[str]
) -> str:
    if "" in found:
        return ""
    if wanted is not None:
        names = [wanted] if wanted in found else [n for n in found if n.endswith(f".{wanted}")]
    if len(names) != 1:
        held = ", ".join(f"{name} {tuple(map(int, v.shape))}" for name, v in found.items())
        problem = (
            f"has no variable {wanted!r}" if wanted else f"does not say which variable is {role}"
        )
        raise ValueError(
            f"{file} {problem}; it holds {held or 'no numbers'}. Pass --{role.lower()}-name."
        )
    return names[0]


def _variable(file: File, found: dict[str, Variable], role: str, name: str) -> Part:
    return Part(load(file, role, found[name]), f"{name} in {file}" if name else str(file))


def _columns(file: File, table: DataTable, columns: list[int]) -> Part:
    if not columns:
        raise ValueError(f"{file} has no column left for A.")
    names = [table.name(j) for j in columns[:4]] + [""] * (len(columns) - 4)
    is_all = len(columns) == len(table.names) and not any(table.names)
    return Part(
        table.whole_numbers(columns), str(file) if is_all else f"{listed(names, 4)} in {file}"
    )


def _table_with_b(file: File, options: Any, with_others: bool) -> tuple[DataTable, int]:
    table = read_table(
        file, options, Request({options.b_name: "--b-name"}, with_others=with_others)
    )
    return table, table.asked[options.b_name]


def _one_table(file: File, options: Any) -> tuple[Part, Part]:
    if options.b_name is not None:
        table, j = _table_with_b(file, options, True)
    else:
        table = read_table(file, options, Request())
        usual = [j for j in table.others if table.names[j].lower() in _PAIRS.values()]
        if len(usual) > 1 and table.others[-1] not in usual:
            raise ValueError(
                f"{file} has both {listed([table.name(j) for j in usual])}; pass --b-name."
            )
        if not table.others:
            raise ValueError(f"{file} has no column left for b.")
        j = usual[0] if len(usual) == 1 else table.others[-1]
        note(f"b is taken from {file}, {table.name(j)!r}; --b-name or a second file overrides.")
    return _columns(file, table, [k for k in table.others if k != j]), _columns(file, table, [j])


def _right_hand_side(file: File, options: Any, matrix: str, rows: int, found: Any) -> Part:
    if found is not None:
        return _variable(
            file,
            found,
            "b",
            _pick(file, found, "b", options.b_name, _candidates_for_b(found, matrix, rows)),
        )
    if options.b_name is not None:
        table, j = _table_with_b(file, options, False)
        return _columns(file, table, [j])
    table = read_table(file, options, Request())
    if len(table.others) == 2 and len(table.lines) > 1:
        raise ValueError(
            f"{file} has two columns, but b needs one; pass --b-name, or --decimal , if its "
            "commas are decimal marks."
        )
    return _columns(file, table, table.others)


def read_problem(
    first: pathlib.Path, second: pathlib.Path | None, options: Any
) -> tuple[Part, Part]:
    with opened(first) as file, opened(second) if second else contextlib.nullcontext(file) as other:
        found, name = variables(file), ""
        if found is None and second is None:
            A, b = _one_table(file, options)
        else:
            if found is None:
                A = _columns(file, table := read_table(file, options, Request()), table.others)
            elif second is None and len(found) == 1:
                raise ValueError(f"{file} holds a single array; name the file with b after it.")
            else:
                name = _pick(file, found, "A", options.a_name, _candidates_for_a(found))
                A = _variable(file, found, "A", name)
            rows = A.value.shape[0] if A.value.shape else 0
            b = _right_hand_side(other, options, name, rows, variables(other) if second else found)
    if len(b.value.shape) == 1 or (len(b.value.shape) == 2 and 1 in b.value.shape):
        # MATLAB and text files hold a vector as one row or one column.
        b = b._replace(
            value=np.ravel(b.value.toarray() if scipy.sparse.issparse(b.value) else b.value)
        )
    return A, b
