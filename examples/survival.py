"""From a made-up survival table to curves and a summary. Pass a file's name to save the pictures.

Patients have a row for each spell: one before a transplant, and one after it if they get one. Each
hospital has a baseline of its own. Of 40 markers, three matter.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpudca

rng, patients = np.random.default_rng(0), 400
first = pd.DataFrame(rng.standard_normal((patients, 40))).add_prefix("marker ")
first = first.assign(patient=range(patients), hospital=rng.choice(["north", "south"], patients))
rate = np.exp(first.iloc[:, :3] @ [0.8, 0.6, -0.6]) * np.where(first.hospital == "north", 0.2, 0.4)
death, offer, end = rng.exponential(1 / rate), *rng.uniform(0, [[6], [12]], (2, patients))
later_death = offer + rng.exponential(np.exp(0.9) / rate)
first = first.assign(transplant=0, start=0.0, stop=np.min([death, offer, end], axis=0))
second = first.assign(transplant=1, start=offer, stop=np.minimum(later_death, end))
first["died"], second["died"] = first.stop == death, second.stop == later_death
table = pd.concat([first, second[first.stop == offer]])

X, y = table.filter(regex="marker|transplant"), table[["start", "stop", "died"]]
model = gpudca.DCCoxCV("mcp", gamma=10, standardize=True, random_state=0)
model.fit(X, y, groups=table.patient, strata=table.hospital)
found = gpudca.summary(model, X, y, intervals="split", groups=table.patient, strata=table.hospital)
print(found)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
typical = pd.DataFrame(0, range(2), X.columns).assign(transplant=[0, 1])
for hospital in "north", "south":
    curves = model.predict_survival_function(typical, strata=hospital)
    labels = [hospital, f"{hospital}, with a transplant"]
    left.step(model.unique_times_, curves.T, where="post", label=labels)
left.set(xlabel="years", ylabel="survival", title="A patient with average markers")
left.legend()
found.plot(right)
for path in sys.argv[1:] if __name__ == "__main__" else ():
    figure.savefig(path, dpi=90)
