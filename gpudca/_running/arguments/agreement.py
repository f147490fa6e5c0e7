"""What the processes of a split problem must agree on, and what they cannot do together."""

import dataclasses

from ..._losses.likelihood import CoupledLoss
from ..._operators.ranks import Ranks
from ..._penalties import Thresholded
from ..._penalties.regularisers.binding import is_thresholded
from .inputs import Inputs, Options

#: The options that may differ between processes: always, with split rows, and with split columns.
_OWN = ("device", "backend", "kernels", "progress")
_OF_ROWS, _OF_COLUMNS = ("sample_weight", "offset"), ("x0", "bounds")


def for_ranks(inputs: Inputs, options: Options, ranks: Ranks) -> Inputs:
    """It needs no exchange."""
    if isinstance(inputs.loss, CoupledLoss) or inputs.outputs > 1:
        raise ValueError(
            "loss='cox', loss='multinomial' and joint=True need one process; use gpudca.solve_path."
        )
    if inputs.means is not None:
        raise ValueError(
            "An operator from real to complex vectors has no intercept when it is split; centre "
            "the data, and leave fit_intercept out."
        )
    penalty = inputs.penalty
    if not ranks.splits_columns:
        return inputs
    if not (isinstance(penalty, Thresholded) and is_thresholded(penalty)):
        raise TypeError(
            "split='columns' needs a built-in penalty or a SeparablePenalty, as nothing says how "
            f"{type(penalty).__name__} couples the features; split the rows instead."
        )
    if not penalty._coupling:
        return inputs
    if options.method._uses_prox:
        raise ValueError(
            f"method={options.method.name!r} needs the prox of {type(penalty).__name__} on all "
            "features at once; use another method, or split the rows."
        )
    return dataclasses.replace(inputs, penalty=penalty._with(_across=ranks.side_by_side))


def require_agreement(inputs: Inputs, options: Options, ranks: Ranks) -> None:
    penalty, (m, n) = inputs.penalty, inputs.source.shape
    own = (*_OWN, *(_OF_COLUMNS if ranks.splits_columns else _OF_ROWS))
    settings = {name: value for name, value in vars(options).items() if name not in own}
    settings |= {"dtype": inputs.dtype(options.dtype), "callback": options.callback is not None}
    if ranks.splits_columns:
        assert isinstance(penalty, Thresholded)
        shape = penalty._with(weights=None, groups=None)
        first = {"the number of rows": m, "b": inputs.b, "penalty": shape}
        settings["whether x0 is given"] = options.x0 is not None
    else:
        first = {"the number of columns": n, "penalty": penalty}
        settings["bounds"] = None if inputs.bounds is None else inputs.bounds.ravel()
    ranks.require_same(first | {"the kind of A": inputs.source.kind} | settings)
