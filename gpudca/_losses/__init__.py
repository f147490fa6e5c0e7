"""Smooth convex losses. A loss sees only the predictor and the target."""

from typing import Any

from .._arrays import checks
from .base import Loss
from .cox import Cox
from .huber import Huber
from .logistic import Logistic
from .multinomial import Multinomial
from .poisson import Poisson
from .squared import Squared

__all__ = ["LOSSES", "Huber", "Logistic", "Loss", "Poisson", "Squared", "as_loss"]

#: Those that work entry by entry.
LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "logistic": Logistic,
    "huber": Huber,
    "poisson": Poisson,
}
_BY_NAME: dict[str, type[Loss]] = {**LOSSES, "multinomial": Multinomial, "cox": Cox}


def as_loss(loss: Any) -> Loss:
    if not isinstance(loss, Loss):
        return _BY_NAME[checks.choice("loss", loss, _BY_NAME, "an instance of gpudca.Loss")]()
    if loss.smoothness is not None:
        checks.number("loss.smoothness", loss.smoothness, above=0)
    return loss
