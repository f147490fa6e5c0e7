"""Smooth convex losses, a file each. A loss sees only the predictor and the target.

Each import of one below makes it a built-in, and a choice for `loss` by its `_name`.
"""

from .._arrays import checks
from .base import Loss as Loss

# isort: off
from .squared import Squared as Squared
from .logistic import Logistic as Logistic
from .huber import Huber as Huber
from .poisson import Poisson as Poisson
from .multinomial import Multinomial as Multinomial
from .cox import Cox as Cox

# isort: on

LOSSES: dict[str, type[Loss]] = {cls._name: cls for cls in checks.subclasses_among(globals(), Loss)}
