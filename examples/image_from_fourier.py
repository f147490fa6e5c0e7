"""A photograph from a quarter of its Fourier coefficients, sparse in wavelets, with no matrix.

It needs PyLops, PyWavelets and Pillow. Give a file name to save the pictures. The photograph is
scikit-learn's sample "flower.jpg", by danielbuechele (CC BY 2.0). Each penalty has the best of its
settings on a small grid, judged against the truth, which a real user does not have.
"""

import os
import sys

os.environ.setdefault("CUPY_PYLOPS", "0")  # on the CPU, whatever state CuPy is in

import numpy as np
import pylops
from sklearn.datasets import load_sample_image

import gpudca

image = load_sample_image("flower.jpg")[100:356, 190:446].mean(axis=2) / 255
rng, frequencies = np.random.default_rng(0), np.fft.fftfreq(256)
chance = 1 / (0.02 + np.hypot(frequencies[:, None], frequencies)) ** 2
kept = rng.choice(image.size, image.size // 4, replace=False, p=(chance / chance.sum()).ravel())

fourier = pylops.signalprocessing.FFT2D(image.shape, norm="ortho")
sampling = pylops.Restriction(image.size, kept, dtype="complex128")
camera = (sampling @ fourier).toreal(forw=False)  # the image is real
wavelets = pylops.signalprocessing.DWT2D(image.shape, wavelet="db4", level=4)
b = camera @ image.ravel() + 0.003 * rng.standard_normal((len(kept), 2)) @ [1, 1j]

found = {"zero-filled": (fourier.H @ (sampling.H @ b)).real}
for name, penalty in {"ℓ1": gpudca.L1(3e-3), "log": gpudca.LogSum(9e-3, eps=3)}.items():
    found[name] = wavelets.H @ gpudca.solve(camera @ wavelets.H, b, penalty, tol=1e-2).x
quality = {
    name: -10 * np.log10(np.mean((x.ravel() - image.ravel()) ** 2)) for name, x in found.items()
}
print(", ".join(f"{name} {decibels:.1f} dB" for name, decibels in quality.items()))

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
    for ax, (name, x) in zip(axes, {"truth": image, **found}.items(), strict=True):
        ax.imshow(x.reshape(image.shape), cmap="gray", vmin=0, vmax=1)
        ax.set(
            title=name + (f", {quality[name]:.1f} dB" if name in quality else ""),
            xticks=[],
            yticks=[],
        )
    figure.savefig(sys.argv[1], dpi=90)
