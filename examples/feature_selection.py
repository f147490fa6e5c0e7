"""Cross-validated feature selection on scikit-learn's breast cancer data."""

from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import gpudca

data = load_breast_cancer()
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)

found = {}
for penalty in ("l1", "mcp"):
    model = gpudca.DCClassifierCV(penalty, alphas=20, rule="1se", standardize=True)
    model.fit(X, y)
    names = data.feature_names[model.coef_[0] != 0]
    found[penalty] = len(names), model.score(X_test, y_test)
    print(f"{penalty}: test accuracy {found[penalty][1]:.1%} with {', '.join(names)}")
