"""The search by cross-validation that the CV estimators share."""

from typing import Any, Self

import numpy as np
import sklearn
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from .._arrays import checks
from .._errors import warn
from .._running.driving.progress import Progress
from .._running.job import INTERRUPT, Ending
from .._running.outcome.fits import Fits
from . import grid
from .base import FitWarning
from .folds import Fold, Shape, fit_folds, fit_paths, shares_passes
from .path_model import RULES, PathModel
from .paths import Paths
from .sample import Sample
from .scoring import scorer_of
from .splits import Split, make_splits
from .units import warn_of_units

#: While the loss is still falling, the grid goes on by this factor, then its square, and so on.
_FURTHER = 0.1
#: Five folds, and all rows.
_USUAL_PATHS = 6
_UNEQUAL_SCALES = "The columns have very unequal scales"


class CrossValidated(PathModel):
    alphas: Any
    min_ratio: Any
    cv: Any
    rule: Any
    n_jobs: Any
    # Pickles from before these were parameters do not hold them.
    random_state: Any = None
    scoring: Any = None
    max_nonzeros: Any = None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Choose ``alpha_`` and fit all rows with it.

        ``groups`` goes to the splitter, and so do ``params`` if metadata routing is enabled.
        ``offset`` is added to the predictor, in every fold.
        """
        return self._search(*self._sample(X, y, sample_weight, offset), groups, params)

    def _search(
        self, sample: Sample, kept: np.ndarray, groups: Any, params: dict[str, Any]
    ) -> Self:
        checks.choice("rule", self.rule, RULES)
        scorer_of(self)
        shapes = grid.make_shapes(self, sample)
        splits = make_splits(self, sample, kept, self._routed(params) | {"groups": groups})
        is_automatic, further = np.ndim(self.alphas) == 0 and self.min_ratio is None, _FURTHER
        folds: list[Fold] = []
        while True:
            folds, shape, whole = self._validate(sample, splits, shapes, folds)
            factor, cause = 1.0, ""
            is_whole = whole.count == len(shapes[0].grid)
            if folds and is_whole and all(fits.converged.all() for fits in whole.fits):
                factor, cause = self._shortfall(sample, folds, shape, whole, further, is_automatic)
            more = grid.extended(shape, factor, whole.scaling.scale.dtype) if is_automatic else None
            if more is None:
                break
            shapes, further = [more], further**2
        if cause:
            warn(cause, FitWarning)
        if not cause.startswith(_UNEQUAL_SCALES):
            warn_of_units(self, sample, shape.penalty)
        self._finish(sample, folds, whole)
        return self

    def _solves(self) -> int:
        return _USUAL_PATHS * (
            self.alphas if isinstance(self.alphas, int) else np.size(self.alphas)
        )

    def get_metadata_routing(self) -> MetadataRouter:
        """The splitter gets what it asks for, as in ``LassoCV``."""
        own = self._get_metadata_request()
        if own.fit.requests.get("groups") is None:
            own.fit.requests.pop("groups", None)
        to_splitter = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(own)
        splitter = self.cv if hasattr(self.cv, "split") else check_cv()
        return router.add(splitter=splitter, method_mapping=to_splitter)

    def _routed(self, params: dict[str, Any]) -> dict[str, Any]:
        if params and not sklearn.get_config()["enable_metadata_routing"]:
            raise TypeError(
                f"fit got the unknown argument {next(iter(params))!r}; to pass it to the splitter, "
                "use sklearn.set_config(enable_metadata_routing=True)."
            )
        return dict(process_routing(self, "fit", **params).splitter.split) if params else {}

    def _validate(
        self, sample: Sample, splits: list[Split], shapes: list[Shape], shorter: list[Fold]
    ) -> tuple[list[Fold], Shape, Paths]:
        """Score every shape on the folds, and fit the best one's path to all rows.

        `shorter` are the folds of the last search, if this one extends its grid.
        """
        # The final fit is on a path too, so it is the kind of minimum that the folds scored.
        # With one shape it goes first: an interruption then has a whole path to choose from.
        wholes, counts = [], np.full(len(shapes), len(shapes[0].grid))
        if len(shapes) == 1 or self.max_nonzeros is not None:
            (wholes,) = fit_paths(self, [sample], shapes, None, Ending.checked(self.max_nonzeros))
            counts = np.array([whole.count for whole in wholes])
        shapes = [shape._replace(grid=shape.grid[: counts.max()]) for shape in shapes]
        settings = self._sibling(type(self), cv=None)  # light to send
        size, n_jobs = (len(splits), 1) if shares_passes(sample) else (1, self.n_jobs)
        parts = [slice(k, k + size) for k in range(0, len(splits), size)]
        jobs = (delayed(fit_folds)(settings, sample, splits[p], shapes, shorter[p]) for p in parts)
        folds = []
        with Progress(None, "cross-validation", len(splits), " folds") as progress:
            for some in Parallel(1 if sample.place.is_cuda else n_jobs, return_as="generator")(
                jobs
            ):
                folds += some
                progress.advance(count=size)
        losses = np.reshape([fold.badness for fold in folds], (-1, len(shapes), counts.max()))
        is_reached = np.arange(counts.max()) < counts[:, None]
        totals = np.where(is_reached, losses.sum(axis=0), np.inf)
        best = int(totals.min(axis=1).argmin())
        if self._is_auto and folds:
            best = grid.clearly_lowest(losses[:, np.arange(len(shapes)), totals.argmin(axis=1)].T)
        shape, count = shapes[best], counts[best]
        self.gamma_, self.alphas_ = shape.gamma, shape.grid[:count]
        self.cv_losses_ = losses[:, best, :count].T
        self._floors = np.array([fold.floor * (self.scoring is None) for fold in folds])
        whole = wholes[best] if wholes else fit_paths(self, [sample], [shape])[0][0]
        return [fold.only(best) for fold in folds], shape, whole

    def _shortfall(
        self,
        sample: Sample,
        folds: list[Fold],
        shape: Shape,
        whole: Paths,
        further: float,
        is_automatic: bool,
    ) -> tuple[float, str]:
        """If the grid ended too soon: by what factor it should go on, and what to tell the user."""
        losses = np.transpose([fold.losses[0] - fold.floor for fold in folds])
        if INTERRUPT.is_set() or not grid.has_room_to_improve(self, losses):
            return 1.0, ""
        end = f"alpha={shape.grid[-1]:.3g}, where the grid ends"
        remedy = "lower min_ratio" if np.ndim(self.alphas) == 0 else "add smaller alphas"
        mean, falling = losses.mean(axis=1), grid.is_still_falling(shape.grid, losses)
        end_is_good = len(mean) > 2 and mean[-1] <= mean.min() + grid.standard_error(losses[-1])
        if is_automatic or end_is_good:
            factor = grid.overlooked(self, sample, shape, whole)
            if factor < 1:
                return factor, (
                    f"{_UNEQUAL_SCALES}, and useful ones in small units are "
                    f"still left out at {end}. Use standardize=True, or {remedy}."
                )
        if (factor := grid.still_shrunk(self, sample, shape, losses)) < 1:
            return factor, (
                f"The ridge of l1_ratio={self.l1_ratio:g} still shrinks every coefficient at "
                f"{end}. Standardise y, or {remedy}."
            )
        if falling:
            return further, f"The held-out loss is still falling at {end}; {remedy}."
        return 1.0, ""

    def _finish(self, sample: Sample, folds: list[Fold], whole: Paths) -> None:
        coefs, intercepts = whole.all_points()
        coefs, count = self._within_bounds(coefs), whole.count
        if folds:
            best = self._choose(self.rule)
        else:  # an interruption before the first fold ends leaves only the path to judge by
            best = int(np.argmin(sum(path.criterion()[:count] for path in whole.public)))
        is_converged = np.all([fits.converged[:count] for fits in whole.fits], axis=0)
        self._store_path(coefs, self._intercepts(sample, coefs, intercepts), is_converged, best)
        self.n_iter_ = int(sum(fits.n_iters.sum() for fits in whole.fits))
        final = Fits.joined(
            [fits.rows(slice(best, best + 1)).changed(xs=coefs[:1, :0]) for fits in whole.fits]
        )
        # Separation at the weak end of a path is usual, and matters only if that end is chosen.
        every, failed = whole.fits + [fits for fold in folds for fits in fold.fits], None
        if not all(fits.converged.all() for fits in every):
            joined = Fits.joined([fits.changed(xs=fits.xs[..., :0]) for fits in every])
            finite = joined.rows(np.flatnonzero(~joined.separations.astype(bool)))
            failed = finite.summary("fits on the paths")
        if trouble := failed or final.summary("final fits"):
            warn(trouble, FitWarning)
