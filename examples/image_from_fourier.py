"""An image from 14% of its Fourier coefficients, with no matrix: complex and matrix-free.

Give a file name to save the pictures.
"""

import sys

import numpy as np
from scipy.sparse.linalg import LinearOperator

import gpudca

side, rng = 96, np.random.default_rng(0)
rows, columns = np.indices((side, side)) - side / 2
ring = abs(np.hypot(rows, columns) - 30) < 0.5
image = ring * rng.uniform(0.6, 1, ring.shape) + (rng.random(ring.shape) < 0.004)
kept = rng.permutation(side**2)[: int(0.14 * side**2)]


def measure(x):
    return np.fft.fft2(x.reshape(side, side), norm="ortho").ravel()[kept]


def adjoint(r):
    spectrum = np.zeros(side**2, complex)
    spectrum[kept] = r
    return np.fft.ifft2(spectrum.reshape(side, side), norm="ortho").ravel()


A = LinearOperator((len(kept), side**2), measure, adjoint, dtype=complex)
b = measure(image)
found = {
    "zero-filled": adjoint(b),
    "L1": gpudca.solve(A, b, gpudca.L1(1e-3), tol=1e-2).x,
    "LogSum": gpudca.solve(A, b, gpudca.LogSum(3e-4, eps=0.3), tol=1e-2).x,
}
errors = {
    name: np.linalg.norm(x - image.ravel()) / np.linalg.norm(image) for name, x in found.items()
}
for name, error in errors.items():
    print(f"{name}: error {error:.1%}")

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
    for ax, (name, x) in zip(axes, {"truth": image, **found}.items(), strict=True):
        ax.imshow(abs(x).reshape(side, side), cmap="gray")
        ax.set(title=name, xticks=[], yticks=[])
    figure.savefig(sys.argv[1])
