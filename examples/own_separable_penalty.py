"""A penalty of one's own from two formulas: Geman's, on all the fast paths of a built-in."""

import dataclasses

import numpy as np

import gpudca


@dataclasses.dataclass(frozen=True)
class Geman(gpudca.SeparablePenalty):
    scale: float = 1.0

    def term(self, u, lam, xp):
        return lam * u / (u + self.scale)

    def slope(self, u, lam, xp):
        return lam * self.scale / (u + self.scale) ** 2


A, b, truth = gpudca.make_sparse_recovery()
errors = {}
for penalty in (gpudca.L1(0.03), Geman(0.003, scale=0.1)):
    result = gpudca.solve(A, b, penalty)
    error = errors[type(penalty).__name__] = np.linalg.norm(result.x - truth)
    print(f"{penalty}: error {error:.2f}, {result.method} on the {result.kernels} kernels")
