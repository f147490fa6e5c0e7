"""The constants of the default method, each with its reason. A gap is a stationarity."""

# Continuation.

#: λ shrinks by this from one stage to the next: few stages, yet each starts near its answer.
STAGE_RATIO = 0.25
#: An early stage only has to find roughly the right support.
STAGE_TOL = 0.3
MOST_STAGES = 16
#: Among coherent columns, a loose ℓ1 fit is spread over the wrong ones. So where there are few
#: rows and it is cheap, ℓ1−ℓ2 starts from the ℓ1 fit at its own λ, to this gap.
CONVEX_TOL = 1e-4

# The goal of a round.

#: Above this gap the support is still changing fast, so a round should not polish.
FAR = 0.05
#: A round cuts the gap to this share of it: far from the end, and near it.
REDUCTION_FAR, REDUCTION_NEAR = 0.15, 0.05
#: The last round aims this far inside the tolerance, as its gap is only an estimate.
SAFETY = 0.85
#: A round has made progress if it lowers the objective, or cuts the best gap to this share.
PROGRESS = 0.9
#: After this many rounds without progress rough products are given up, and then the solve.
IDLE_ROUNDS_WHILE_ROUGH, IDLE_ROUNDS = 1, 6

# The size of a working set.

#: Places beyond the support for each violator: the runners-up tend to violate next.
PLACES_PER_VIOLATOR = 1.5
#: And spare places, as a number plus a share of the support: far from the end, and near it.
SPARE_PLACES, SPARE_FAR, SPARE_NEAR = 20, 0.06, 0.03
#: Taking few at a time is greedy, which finds better minima; but each round costs a pass over A.
#: So a set may double, or grow by this share of all features if that is more.
GROWTH_SHARE = 1 / 200

# First-order rounds.

#: A round may iterate for this many times the price of a new working set, plus a few iterations.
RENEWALS_PER_ROUND, FEW_ITERATIONS = 5, 10
MOST_ITERATIONS = 2000
#: A 16-bit copy costs about as much as this many exact gradients.
COMPRESSION_PRICE = 4
#: Column lengths and residuals within this factor of 1 are safe in float32.
FLOAT32_RANGE = 1e12
#: The relative error of a float32 product, and how many such errors a gap must stand clear of.
FLOAT32_NOISE, NOISE_MARGIN = 1e-6, 4

#: An exact check may skip the columns that provably do not matter, if it then reads at most this.
SCREENED_SHARE = 0.1

# Second-order rounds.

#: Up to this many features, Newton steps are always the cheaper.
SMALL = 64
#: This keeps one factorisation well under a second.
LARGEST_GRAM = 3000
#: The Gram matrix and its factors may hold this share of A's entries, or this many if that is more.
GRAM_MEMORY_SHARE, GRAM_MEMORY_FLOOR = 0.25, 2**23
#: The cached Gram matrix is pruned when it exceeds the working set by this factor and number.
GRAM_SLACK, GRAM_SPARE = 1.4, 30
#: Many small products are slow, so there is at most one more block of columns per so many entries.
MOST_BLOCKS, ENTRIES_PER_BLOCK = 12, 20_000
#: Proximal Newton steps in one round, each solving its model to this share of the gap.
NEWTON_STEPS, MODEL_REDUCTION = 12, 0.05
#: A Newton step is shortened if the slope at its end is this share of that at its start, reversed.
#: The search then cuts the slope to the second share, in at most so many steps.
OVERSHOOT, SEARCH_TOL, SEARCH_STEPS = 0.5, 0.2, 20
#: A loss's terms may cancel, so a step that cuts the gap may seem to rise by this many roundings.
NOISY_VALUES = 100
#: The share of a safe curvature that is added to the model, as in a trust region: at first,
#: its limits, and its factors after a whole step, a shortened one and a failed one.
DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-14, 1e12
AFTER_WHOLE_STEP, AFTER_SHORT_STEP, AFTER_FAILED_STEP = 0.1, 3.0, 30.0

# Problems that the active-set method takes whole.

#: It pays for each nonzero by itself, so first-order steps win where there can be more than this.
#: On a path of at least LONG_PATH strengths it pays only for what changes, and wins for longer.
WHOLE_RANK, WHOLE_PATH_RANK, LONG_PATH = 256, 512, 10
#: Up to this many entries, a copy of the columns stays in cache.
WHOLE_ENTRIES = 2**22
#: Beyond this many, one solve that ends on a few columns is quicker on a working set. So it is
#: taken whole only if it starts from a gap this deep.
CHEAP_ENTRIES, DEEP = 2**20, 100
#: With this many rows to a column, the Gram matrix takes the place of the columns.
TALL = 2

# Many targets on one matrix.

#: Up to this many columns, their Gram matrix is quick to form and serves all targets.
SHARED_GRAM = 2048
#: The host looks at a batch after so many iterations. A row that needs more than the second number
#: is ill-conditioned, and goes on alone with working sets.
BATCH_LOOK, BATCH_ITERATIONS = 10, 400
#: A row that fails its check costs a solve of its own, so each aims further inside the tolerance.
BATCH_SAFETY = 0.4

# Better minima.

ESCAPE_HALVINGS = 30
#: A fit with fewer nonzeros than this share of the rows has not spread, and gets no second start.
CROWDED = 0.25
#: Nor does one unless this share of its columns has a squared correlation above ALIKE with another.
COHERENT_SHARE, ALIKE = 0.5, 0.4
#: The second start is this many fits of ℓ1, with thresholds lowered by up to this share.
REWEIGHTINGS, LIGHTENING = 4, 0.9
