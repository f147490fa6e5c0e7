"""scikit-learn estimators: thin shells over `solve` and `solve_path`, on the mean loss."""

from .cross_validated import DCClassifierCV, DCRegressorCV
from .inference import Summary, summary
from .single import DCClassifier, DCRegressor
from .survival import DCCox, DCCoxCV

__all__ = ["DCClassifier", "DCClassifierCV", "DCCox", "DCCoxCV", "DCRegressor", "DCRegressorCV"]
__all__ += ["Summary", "summary"]

# A pickle names a class by its module, so make that the public one, which will never move.
for _name in __all__:
    globals()[_name].__module__ = "gpudca"
