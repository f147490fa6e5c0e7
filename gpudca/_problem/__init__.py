"""A smooth function and a penalty bound together: the objective and its KKT residual."""

from .composite import Composite, stationarity_scale
from .coupled_term import CoupledTerm
from .data_term import DataTerm
from .design import Design
from .linear_loss import Correction, LinearLoss
from .points import Accuracy, Evaluation, Point
from .problem import Problem, SparseProblem, WorkingSet, gradient_scale

__all__ = [
    "Accuracy",
    "Composite",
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
