"""A Parquet file's columns, each of the type that it is stored in."""

import math
from typing import Any

import numpy as np

from ..._arrays import HOST, memory
from ..messages import listed, need, note
from .dialect import Row
from .staging import File, reading
from .table import Column, DataTable
from .values import DATE, DURATION, NUMBER, TRUTH, Notation, TypedCell, spelt

MAGIC = b"PAR1"
#: So many rows of so many columns tell whether the first ones label the rows.
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 40, 4


class Parquet:
    delimiter = ""

    def __init__(self, file: File) -> None:
        self._arrow, self.path = need("pyarrow", "Reading Parquet"), file
        with (
            reading(file),
            need("pyarrow.parquet", "Reading Parquet").ParquetFile(file.path) as stored,
        ):
            facts, schema, types = stored.metadata, stored.schema_arrow, self._arrow.types
            size = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
            memory.require(
                HOST, max(size, 8 * facts.num_rows * facts.num_columns), f"reading {file}"
            )
            unusable = [
                f.name for f in schema if types.is_nested(f.type) or "binary" in str(f.type)
            ]
            if unusable:
                note(f"left out of {file} as lists or bytes: {listed(unusable)}.")
            left_out = {*unusable, *(n for n in schema.names if n.startswith("__index_level_"))}
            self._data = stored.read().drop_columns(left_out)
            described = (schema.pandas_metadata or {}).get("columns", [])
            self._factors = {c["name"] for c in described if c["pandas_type"] == "categorical"}
            first = [self._column(c[:_SAMPLE_ROWS]) for c in self._data.columns[:_SAMPLE_COLUMNS]]
            header = self._data.column_names
        rest = ["0"] * (len(header) - len(first))
        rows = [
            [*row, *rest]
            for row in zip(*([cells[k] for k in codes] for cells, codes in first), strict=True)
        ]
        self.sample = [Row(k, k, cells) for k, cells in enumerate([header, *rows], 1)]

    def _is_number(self, kind: Any) -> bool:
        types = self._arrow.types
        return any(test(kind) for test in (types.is_floating, types.is_integer, types.is_decimal))

    def _column(self, stored: Any) -> Column:
        types = self._arrow.types
        stored = stored.cast(stored.type.value_type) if types.is_dictionary(stored.type) else stored
        stored = stored.cast("float64") if types.is_floating(stored.type) else stored
        stored = stored.cast("string") if types.is_null(stored.type) else stored
        found = stored.combine_chunks().dictionary_encode()
        distinct = found.dictionary
        kind = stored.type
        codes = found.indices.fill_null(len(found.dictionary))
        cells = distinct.cast("large_string").to_pylist()
        if types.is_temporal(kind):
            if types.is_time(kind):
                ticks = distinct.view(f"int{kind.bit_width}").to_numpy()
                times = ticks.astype(f"timedelta64[{kind.unit}]")
            else:
                times = distinct.to_numpy(zero_copy_only=False)
            own = DURATION if times.dtype.kind == "m" else DATE
            days = (
                (times if own == DURATION else times - np.datetime64(0, "D"))
                / np.timedelta64(1, "D")
            ).tolist()
            cells = [f"{spelt(v)} days" for v in days] if types.is_duration(kind) else cells
            cells = [
                TypedCell.of(text, own, value) for text, value in zip(cells, days, strict=True)
            ]
        elif types.is_boolean(kind):
            cells = [TypedCell.of(text, TRUTH, float(text == "true")) for text in cells]
        elif self._is_number(kind):
            cells = [TypedCell.of(text, NUMBER, float(text)) for text in cells]
        return Column([*cells, ""], codes.to_numpy()).rows(np.arange(len(codes)))

    def table(
        self, skipped: int, names: list[str], numeric: list[int], textual: list[int]
    ) -> DataTable:
        data, types, fields = self._data, self._arrow.types, list(self._data.schema)
        factors = {
            j
            for j, f in enumerate(fields)
            if types.is_dictionary(f.type) or f.name in self._factors
        }
        plain = [j for j in numeric if self._is_number(fields[j].type) and j not in factors]
        block = np.empty((len(plain), len(data)))
        with reading(self.path):
            for j, out in zip(plain, block, strict=True):
                out[:] = data[j].cast("float64", safe=False).fill_null(math.nan).to_numpy()
            columns = {j: self._column(data[j]) for j in {*numeric, *textual}.difference(plain)}
        table = DataTable(
            self.path, names, Notation(), np.arange(len(data)) + 2, plain, block.T, columns
        )
        table.has_nulls = True
        table.declared = {j: "text" for j in columns if "string" in str(fields[j].type)}
        table.declared |= dict.fromkeys(factors, "factor")
        table.ticks = {j: fields[j].type.unit for j in columns if types.is_duration(fields[j].type)}
        return table
