"""Smooth convex losses. A loss sees only the predictor and the target."""

from typing import Any

from .._arrays import checks
from .base import Loss
from .huber import Huber
from .logistic import Logistic
from .multinomial import Multinomial
from .poisson import Poisson
from .squared import Squared

__all__ = ["LOSSES", "Huber", "Logistic", "Loss", "Poisson", "Squared", "as_loss"]

LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "logistic": Logistic,
    "huber": Huber,
    "poisson": Poisson,
}


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, str) and loss == "multinomial":
        return Multinomial()
    if not isinstance(loss, Loss):
        return LOSSES[checks.choice("loss", loss, LOSSES, "an instance of gpudca.Loss")]()
    if loss.smoothness is not None:
        checks.number("loss.smoothness", loss.smoothness, above=0)
    return loss
