"""A method of one's own, the boosted DC algorithm, beside pDCAe and GIST.

Give a file name to save the plot.
"""

import sys

import gpudca


class BoostedDCA(gpudca.Method):
    """A proximal DC step, and then a line search beyond its end."""

    def iterates(self, problem, x):
        step = 1 / problem.lipschitz
        while True:
            slope = problem.gradient(x) - problem.concave_subgradient(x)
            y = problem.convex_prox(x - step * slope, step)
            direction, value = (y - x) * (y != 0), problem.objective(y)
            trials = (y + boost * direction for boost in (16, 4, 1))
            x = next((trial for trial in trials if problem.objective(trial) < value), y)
            yield x


A, b, _ = gpudca.make_sparse_recovery(m=180, n=640, s=20)
penalty, results = gpudca.LogSum(2e-3), {}
for method in BoostedDCA(), gpudca.PDCA(), gpudca.PDCAe(), gpudca.GIST():
    results[method.name] = result = gpudca.solve(A, b, penalty, method=method)
    print(f"{method.name}: {result.n_iter} iterations, {result.n_products} products")

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for method in BoostedDCA(), gpudca.PDCA(), gpudca.PDCAe(), gpudca.GIST():
        history = gpudca.solve(A, b, penalty, method=method, history=True).history
        ax.semilogy(history.stationarity, label=method.name)
    ax.set(xlabel="iteration", ylabel="stationarity")
    ax.legend()
    figure.savefig(sys.argv[1], dpi=90)
