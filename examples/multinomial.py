"""Three wines told apart by one small set of measurements."""

import numpy as np
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score

import gpudca

wine = load_wine()
model = gpudca.DCClassifier("l1", alpha=0.1, loss="multinomial", joint=True, standardize=True)
accuracy = cross_val_score(model, wine.data, wine.target).mean()
used = np.array(wine.feature_names)[model.fit(wine.data, wine.target).coef_.any(axis=0)]
print(f"accuracy {accuracy:.2f} from {', '.join(used)}")
