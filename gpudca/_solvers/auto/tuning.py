"""The constants that steer the default method's rounds and starts, each with its reason."""

# The goal of a round.

#: Above this KKT residual the support is still changing fast, so a round should not polish.
FAR = 0.05
#: A round cuts the KKT residual to this share of it: far from the end, and near it.
REDUCTION_FAR, REDUCTION_NEAR = 0.15, 0.05
#: The last round aims this far inside the tolerance, as its KKT residual is only an estimate.
SAFETY = 0.85
#: A round has made progress if it lowers the objective, or cuts the best KKT residual to this
#: share.
PROGRESS = 0.9
#: After this many rounds without progress low-precision products are given up, and then the solve.
IDLE_ROUNDS_IN_LOW_PRECISION, IDLE_ROUNDS = 1, 6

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
#: The relative error of a float32 product, and how many such errors a KKT residual must stand clear
#: of.
FLOAT32_NOISE, NOISE_MARGIN = 1e-6, 4

#: An exact check may skip the columns that provably do not matter, if it then reads at most this.
SCREENED_SHARE = 0.1

# Second-order rounds.

#: Up to this many features, Newton steps are always the cheaper. But a loss that couples the rows
#: forms its Hessian from dense columns, so for that they must also have at most this many entries.
SMALL, SMALL_ENTRIES = 64, 2**20
#: A GPU's iterations stay cheap as the support grows, and the host's Newton steps do not. So there,
#: only so many from earlier strengths count towards their price.
CREDIT_BESIDE_A_GPU = 100
#: This keeps one factorisation to a few seconds.
LARGEST_GRAM = 6000
#: The Gram matrix and its factors may hold this share of A's entries, or this many if that is more.
GRAM_MEMORY_SHARE, GRAM_MEMORY_FLOOR = 0.25, 2**23
#: They may take more, if there is room, once pDCAe has spent this many times their price.
PRICE_BEYOND_MEMORY = 3
#: The cached Gram matrix is pruned when it exceeds the working set by this factor and number.
GRAM_SLACK, GRAM_SPARE = 1.4, 30
#: Many small products are slow, so there is at most one more block of columns per so many entries.
MOST_BLOCKS, ENTRIES_PER_BLOCK = 12, 20_000

# Problems that the host solver takes whole.

#: Least squares pays for each nonzero by itself, so first-order steps take over beyond this many.
#: On a path of at least LONG_PATH strengths it pays only for what changes, and wins for longer.
#: Neither is a power of two, whose rows would compete for the same lines of the cache.
HOST_NONZEROS, HOST_PATH_NONZEROS, LONG_PATH = 280, 520, 10
#: Beside a GPU, the host takes a single solve only up to this size: about a millisecond a round.
HOST_ENTRIES_BESIDE_A_GPU = 2**20
#: The tables of one plan have at most this many entries each.
PLAN_ENTRIES = 2**19

# Many targets in lockstep.

#: A row that needs more iterations than this is ill-conditioned, and goes on alone.
LOCKSTEP_ITERATIONS = 1000
#: Dropping rows copies the others, so it waits until this share of them has ended.
LOCKSTEP_DROP = 0.25
#: On the CPU it takes at least this many targets to fill a matrix–matrix product; and on a matrix
#: with fewer entries than this, the host solver's exact steps are the quicker.
LOCKSTEP_TARGETS, LOCKSTEP_ENTRIES = 4, 2**19
#: An elastic-net path goes on in lockstep beyond this many nonzeros, where exact steps grow dear.
#: Its ridge must be this share of a column's sum of squares, so that few iterations will do.
LOCKSTEP_NONZEROS, LOCKSTEP_RIDGE = 100, 0.02

# Better minima.

#: A step onto a free coefficient is halved until it descends; after so many, it is all rounding.
ESCAPE_HALVINGS = 30
#: Two columns are alike if their squared correlation exceeds this.
ALIKE = 0.4
#: They are copies of each other if it is within this of one.
COPY = 1e-10
#: A matrix is coherent if, of so many of its strongest columns, this share is like another of them.
COHERENCE_SAMPLE, COHERENT_SHARE = 24, 0.25
#: On a working set, an ℓ1 fit that is only a start is solved to this KKT residual.
START_TOL = 0.02
#: A gap of this share between two objectives is worth a search, in a batch or on a path.
WORTH_A_SEARCH = 0.02
#: Two starts have found different minima if their objectives differ by this share.
DIFFERENT_MINIMA = 1e-6
#: A third start is then this many fits of ℓ1, with thresholds lowered by up to this share.
REWEIGHTINGS, LIGHTENING = 4, 0.9
