"""From a genotype file to a polygenic score. The file is read in blocks, and never loaded."""

import pathlib
import tempfile

import numpy as np

import gpudca

rng = np.random.default_rng(0)
people, variants, trained = 1500, 8000, 1200
genotypes = rng.binomial(2, rng.uniform(0.05, 0.5, variants), (people, variants)).astype(np.int8)
causal = rng.choice(variants, 15, replace=False)
genetic = genotypes[:, causal] @ rng.standard_normal(15)
trait = genetic + genetic.std() * rng.standard_normal(people)

with tempfile.TemporaryDirectory() as folder:
    path = pathlib.Path(folder, "genotypes.npy")
    np.save(path, np.asfortranarray(genotypes))  # by column, so that a few are quick to read
    G = np.load(path, mmap_mode="r")

    # A weight of zero holds a row out, with no copy of the others.
    is_trained = np.arange(people) < trained
    model = gpudca.DCRegressorCV("mcp", alphas=15, min_ratio=0.1, standardize=True)
    score = model.fit(G, trait, sample_weight=is_trained).predict(G)
    del G

selected = np.flatnonzero(model.coef_)
print(f"{len(selected)} variants, among them {np.isin(causal, selected).sum()} of 15 causal ones")
print(
    f"held-out R²: {np.corrcoef(score[trained:], trait[trained:])[0, 1] ** 2:.2f}, of 0.5 at best"
)
