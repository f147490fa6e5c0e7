"""Cox's partial likelihood, with Efron's or Breslow's treatment of tied times."""

import dataclasses

import numpy as np

from ..._arrays import Array
from ..likelihood import CoupledLoss
from .intervals import RiskIntervals
from .nested import RiskSets
from .timeline import Timeline


@dataclasses.dataclass(frozen=True)
class Cox(CoupledLoss):
    """The rows of ``b`` are a time, and 1 for an event or 0 for censoring; a start may go first."""

    ties: str = "efron"
    _name = "cox"
    _tasks = ("survival",)

    def outputs(self, b: Array) -> int:
        return 1

    def bound(self, b: np.ndarray, weights: np.ndarray) -> RiskSets | RiskIntervals:
        timeline = Timeline(b, weights, self.ties == "efron")
        return RiskIntervals(timeline) if timeline.has_late_entries else RiskSets(timeline)
