"""scikit-learn estimators: thin shells over `solve` and `solve_path`, on the mean loss."""

from .cross_validated import DCClassifierCV, DCRegressorCV
from .single import DCClassifier, DCRegressor

__all__ = ["DCClassifier", "DCClassifierCV", "DCRegressor", "DCRegressorCV"]

# A pickle names a class by its module, so make that the public one, which will never move.
for _name in __all__:
    globals()[_name].__module__ = "gpudca"
