"""Puts a CUDA source together: shared constants, printed formulas, and the `.cu` files."""

import functools
import importlib.resources
from collections.abc import Mapping
from typing import Any

from ..._arrays import ops
from ..._arrays.tracing import Program
from ..._paper import pdcae
from ..._penalties.kinds.thresholded import Coupling
from ..._solvers.auto import first_order

OPTIONS = ("--std=c++17",)
#: Threads in a block, and in the largest block of `sweep`. The first is a power of four.
THREADS, SWEEP_THREADS = 256, 512
TILE = 64
#: The places in the arrays of `iteration.cu`. The sums are those of `StepSums`, and a norm.
SUMS = (
    "DIVERGENCE",
    "MOVE_DIVERGENCE",
    "SCALED_MOVE",
    "DISTANCE",
    "RESTART",
    "MOVE",
    "SIZE",
    "NORM",
    "KKT",
)
CONTROLS = (
    *("BETA", "STEP_CONSTANT", "SINCE_RESTART", "THETA_BEFORE", "THETA", "COUNT", "FAILURES"),
    *("CURVATURE", "GRADIENT_BETA", "STEP_LENGTH"),
    *("HALTED", "INTERCEPT", "OLD_INTERCEPT", "LAST_SUMS", *(f"LAST_{name}" for name in SUMS[1:])),
)
#: Those of each row in `lockstep.cu`. The last are its sums over the features.
ROW_CONTROLS = (
    *(*CONTROLS, "STAGE", "LAST_STAGE", "SLOT", "ACCEPTED", "SLOPE"),
    *("FEATURE_SUMS", *(f"FEATURE_{name}" for name in SUMS[1:])),
)
SETTINGS = (
    *("LAM", "COUPLING", "FREE_COUNT", "ROW_FIELD_COUNT", "CONSTANT_COUNT", "CENTRED"),
    *("INTERCEPT_METRIC", "FISTA", "RESTART_EVERY", "ADAPTIVE_RESTART", "LOCAL", "ROUNDING"),
    *("HEAVY_BALL", "PLAN_BLOCKS", "MEASURE_BLOCKS", "CORRECTION", "ANCHOR_SLOPE", "ALL_COLUMNS"),
    *("INTERCEPTS", "PARTS_OF_A_NUMBER"),
)
#: What is known of each variable: at one λ, at any, and in one round. `model.py` describes them.
STAGE_ROWS = ("WEIGHT", "THRESHOLD", "SCALE", "RIDGE")
TABLE_ROWS = ("METRIC", "LOW", "HIGH", "MEAN", "SQUARES", "FIRST", "MEMBERS", "PLACE")
FEATURE_ROWS = (*STAGE_ROWS, *TABLE_ROWS, "ANCHOR", "ANCHOR_GRADIENT")
#: What `scan` adds up; the last two are maxima.
TOTALS = (
    *("LOSS", "PENALTY", "RESIDUAL_SUM", "RESIDUAL_SQUARES", "DRIFT_SQUARES", "SUPPORT", "WANTED"),
    *("WORST", "SENSITIVITY"),
)

_C_TYPES = {"int16": "short", "float32": "float", "float64": "double"}
_EXPRESSIONS = {
    **{"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}"},
    **{"minimum": "least({}, {})", "maximum": "most({}, {})", "abs": "fabs({})"},
    **{"less": "{} < {}", "less_equal": "{} <= {}", "where": "{} != 0 ? {} : {}"},
    **{"sign": "({0} > 0) - ({0} < 0)", "pow": "pow({}, {})"},
}


def _constants() -> str:
    places = {"SUMS": SUMS, "CONTROLS": CONTROLS, "SETTINGS": SETTINGS}
    places |= {"FEATURE_ROWS": FEATURE_ROWS, "TOTALS": TOTALS, "ROW_CONTROLS": ROW_CONTROLS}
    sizes = {"THREADS": THREADS, "SWEEP_THREADS": SWEEP_THREADS, "TILE": TILE}
    sizes |= {name: k for names in places.values() for k, name in enumerate(names)}
    sizes |= {name: len(names) for name, names in places.items()}
    sizes |= {"STAGE_ROWS": len(STAGE_ROWS), "TABLE_ROWS": len(TABLE_ROWS)}
    sizes |= {"BY_NORM": int(Coupling.NORM), "BY_RANK": int(Coupling.RANK)}
    factors = ("DECAY", "RAISE", "MARGIN", "MOST_RAISE", "RETRIES", "PRODUCT_ROUNDINGS")
    values = sizes | {name: getattr(pdcae, name) for name in factors}
    values |= {
        name: getattr(first_order, name) for name in ("LOOK_AHEAD", "STABLE_SHARE", "DAMPING")
    }
    return "\n".join(f"#define {name} {value!r}" for name, value in values.items())


def _printed(name: str, program: Program, first_constant: int) -> str:
    """A struct whose `apply` runs the program. The values of its constants are not in the text."""
    values = [f"in[{k}]" for k in range(program.inputs)]
    values += [f"constants[{first_constant + k}]" for k in range(len(program.constants))]
    lines = []
    for operation, operands in program.steps:
        form = _EXPRESSIONS.get(operation, f"{operation}({{}})")
        lines.append(f"double v{len(values)} = {form.format(*(values[k] for k in operands))};")
        values.append(f"v{len(values)}")
    lines += [f"out[{k}] = {values[output]};" for k, output in enumerate(program.outputs)]
    body = "\n        ".join(lines)
    return f"""struct {name} {{
    enum {{ INPUTS = {program.inputs}, OUTPUTS = {len(program.outputs)} }};
    static __device__ __forceinline__ void apply(const double* constants, const double* in, double* out) {{
        {body}
    }}
}};"""  # noqa: E501


@functools.cache
def _read(name: str) -> str:
    """ASCII only, as CuPy writes it to a file in the locale's encoding. Only comments change."""
    text = (importlib.resources.files(__package__) / name).read_text("utf-8")
    return text.encode("ascii", "replace").decode().replace("??", "? ")


@functools.lru_cache(maxsize=256)
def _assembled(files: tuple[str, ...], formulas: tuple[tuple[str, Program], ...]) -> str:
    printed, first_constant = [], 0
    for name, program in formulas:
        printed.append(_printed(name, program, first_constant))
        first_constant += len(program.constants)
    return "\n".join([_constants(), _read("common.cu"), *printed, *map(_read, files)])


def assemble(*files: str, formulas: Mapping[str, Program] | None = None) -> str:
    """The formulas find their constants in one array, in the order in which they are given."""
    return _assembled(files, tuple((formulas or {}).items()))


def instance(kernel: str, *parameters: Any) -> str:
    """The name of a template's instance. An array stands for the type of its entries."""

    def spelled(value: Any) -> str:
        if isinstance(value, bool | int):
            return str(value).lower()
        return _C_TYPES[ops.precision(value.dtype)]

    return f"{kernel}<{', '.join(map(spelled, parameters))}>"
