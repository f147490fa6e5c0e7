"""A phantom and a photograph from a tenth of their Fourier coefficients, by total variation.

Give a file name to save the pictures. The photograph is scikit-learn's sample "flower.jpg", by
danielbuechele (CC BY 2.0), and needs Pillow.
"""

import sys

import numpy as np
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_sample_image

import gpudca

N = 128
y, x = np.mgrid[-1 : 1 : N * 1j, -1 : 1 : N * 1j]
ELLIPSES = [(1, 0, 0, 0.7, 0.9), (-0.7, 0, 0, 0.64, 0.84), (-0.2, 0.25, 0, 0.12, 0.35)]
ELLIPSES += [(-0.2, -0.25, 0, 0.16, 0.4), (0.3, 0, -0.45, 0.2, 0.2), (0.5, 0, 0.6, 0.06, 0.04)]
phantom = sum(v * (np.hypot((x - cx) / a, (y - cy) / b) < 1) for v, cx, cy, a, b in ELLIPSES)
photograph = load_sample_image("flower.jpg")[100:356:2, 190:446:2].mean(axis=2) / 255

rng, frequencies = np.random.default_rng(0), np.fft.fftfreq(N)
chance = 1 / (1e-4 + np.hypot(frequencies[:, None], frequencies).ravel()) ** 1.5
kept = rng.choice(N * N, N * N // 10, replace=False, p=chance / chance.sum())


def sample(image):
    return np.fft.fft2(image.reshape(N, N), norm="ortho").ravel()[kept]


def zero_filled(samples):
    spectrum = np.zeros(N * N, complex)
    spectrum[kept] = samples
    return np.fft.ifft2(spectrum.reshape(N, N), norm="ortho").real.ravel()


camera = LinearOperator((len(kept), N * N), sample, zero_filled, dtype=float)
noise = 0.003 * rng.standard_normal((len(kept), 2)) @ [1, 1j]
found, quality = {}, {}
for title, image, eps in ("phantom", phantom, 0.05), ("photograph", photograph, 1):
    b = sample(image) + noise
    found[title, "zero-filled"] = zero_filled(b)
    for name, inner in {"ℓ1": gpudca.L1(1e-3), "log": gpudca.LogSum(2e-3 * eps, eps)}.items():
        penalty = gpudca.TotalVariation(inner, (N, N), isotropic=title == "photograph")
        found[title, name] = gpudca.solve(camera, b, penalty, tol=1e-2).x
    for name in "zero-filled", "ℓ1", "log":
        quality[title, name] = -10 * np.log10(np.mean((found[title, name] - image.ravel()) ** 2))
        print(f"{title}, {name}: {quality[title, name]:.1f} dB")

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(7.5, 5.4), layout="constrained")
    for ax, (key, image) in zip(axes.flat, found.items(), strict=True):
        ax.imshow(image.reshape(N, N), cmap="gray", vmin=0, vmax=1)
        ax.set(title=f"{key[1]}, {quality[key]:.1f} dB", xticks=[], yticks=[])
    figure.savefig(sys.argv[1], dpi=80)
