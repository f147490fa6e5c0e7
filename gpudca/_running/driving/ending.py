"""Where a path ends, and the last touch to its fits."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import checks
from ..._arrays.place import to_numpy
from ..._arrays.settings import working_on
from ..._losses.multinomial import Multinomial
from ..._problem.working_set import SparseProblem
from ..outcome.fits import Fits
from ..session import Session


class Ending(NamedTuple):
    """Before the first fit with more nonzeros; and maybe at the first with no finite minimiser."""

    max_nonzeros: float = math.inf
    at_separation: bool = False

    @classmethod
    def checked(cls, max_nonzeros: Any, at_separation: bool = False) -> "Ending":
        most = math.inf if max_nonzeros is None else checks.integer("max_nonzeros", max_nonzeros)
        return cls(most, at_separation)

    def _place(self, session: Session, fits: Fits) -> int | None:
        """How many fits come before it, if it is among them."""
        places = (np.flatnonzero(fits.separations) + 1).tolist() if self.at_separation else []
        if self.max_nonzeros < math.inf:
            own = np.count_nonzero(to_numpy(fits.xs).reshape(len(fits), -1), axis=1)
            counts = np.array(session.problem.data.read((), sums=own.tolist()))
            places += np.flatnonzero(counts > self.max_nonzeros).tolist()
        return min(places, default=None)

    def is_in(self, session: Session, fits: Fits) -> bool:
        return self._place(session, fits) is not None

    def applied(self, session: Session, fits: Fits) -> Fits:
        if (place := self._place(session, fits)) == 0:
            raise ValueError(
                f"The first fit already has more than max_nonzeros={self.max_nonzeros}, which "
                "counts unpenalised coefficients too; raise it, or start at a larger strength."
            )
        with working_on(session.home):
            return fits if place is None else fits.rows(slice(place))


NO_ENDING = Ending()


def centred_over_classes(session: Session, fits: Fits) -> Fits:
    """Nothing fixes the mean of an unpenalised feature's multinomial coefficients: make it zero."""
    problem = session.problem
    if not (isinstance(problem.data.loss, Multinomial) and isinstance(problem, SparseProblem)):
        return fits
    penalty, lams = problem.penalty.like(np.zeros(0)), fits.lams.astype(np.float64)[:, None]
    low, high = penalty.box()
    is_free = (penalty.thresholds_at(lams) == 0) & (penalty.ridges_at(lams) == 0)
    if not (is_free := is_free & np.isinf(low) & np.isinf(high)).any():
        return fits
    xs = to_numpy(fits.xs)
    is_free = np.broadcast_to(is_free, (len(xs), xs[0].size)).reshape(xs.shape)
    intercepts = fits.intercepts - fits.intercepts.mean(axis=1, keepdims=True)
    with working_on(session.home):
        centred = session.home.put(xs - is_free * xs.mean(axis=1, keepdims=True))
    return fits.changed(xs=centred, intercepts=intercepts)
