"""Coefficients that give pDCAe the momentum of Polyak's heavy ball, for least squares.

pDCAe takes the gradient at y, which limits its step to 4/3L. Taken nearer to x, it allows more than
twice that. The price is that fast modes are hardly damped, so β follows the curvature along the
last move: it falls when they take over, and rises while a slow mode is all that is left.
"""

import math

from ..._paper.pdcae import Extrapolation, Momentum

#: The gradient is taken this share of the way from x to y.
LOOK_AHEAD = 0.2
#: The share of the longest stable step. L is seen along the steps, and so falls short of the most.
STABLE_SHARE = 0.75
#: The share of critical damping along the last move, whose curvature exceeds the slowest mode's.
DAMPING = 0.4


class HeavyBall(Extrapolation):
    follows_curvature = True

    def coefficients(self, momentum: Momentum, L: float) -> tuple[float, float, float]:
        damping = min(1.0, DAMPING * math.sqrt(momentum.curvature / L))
        beta = min(self.weight(momentum), (1 - damping) ** 2)
        longest = 2 * (1 + beta) / (1 + 2 * LOOK_AHEAD * beta)
        return beta, LOOK_AHEAD * beta, L / (STABLE_SHARE * longest)
