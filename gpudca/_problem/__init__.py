"""A design matrix, a loss and a penalty bound together: the objective and its KKT residual."""

from .coupled_term import CoupledTerm
from .data_term import DataTerm
from .design import Design
from .linear_loss import Correction, LinearLoss
from .points import Accuracy, Evaluation, Point
from .problem import Problem, SparseProblem, WorkingSet, gradient_scale, stationarity_scale

__all__ = [
    "Accuracy",
    "Correction",
    "CoupledTerm",
    "DataTerm",
    "Design",
    "Evaluation",
    "LinearLoss",
    "Point",
    "Problem",
    "SparseProblem",
    "WorkingSet",
    "gradient_scale",
    "stationarity_scale",
]
