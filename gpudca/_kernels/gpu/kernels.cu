// The fused steps; formulas.cu comes first. T is the type of x, and S that of the products with A.
// Each block writes its own partial sums, so results are reproducible and no atomics are needed.
// The layouts below are those of layout.py and table.py.

typedef long long Index;
enum { THREADS = 128, SLOTS = 8 };
enum Scalar { BETA, STEP, LAM, SHAPE, RIDGE, KIND, POSITIVE, MODE };
enum Mode { CONVEX, WHOLE, WHOLE_GIVEN };
enum Slot { FEATURE_SUMS = 0, GAP = 4, BEND = 5, MISFIT = 6, NORM = 7 };
enum Row { WEIGHT, METRIC, ANCHOR, TILT, SCALE };

#define EACH(j, n) \
    for (Index j = Index(blockIdx.x) * THREADS + threadIdx.x; j < n; j += Index(gridDim.x) * THREADS)

// Reduce N values over the block, into the slots from `first`: by maximum for GAP, else by sum.
template <int N, class T> __device__ void reduce(const T (&own)[N], T* partials, int first) {
    __shared__ T cells[N][THREADS];
    int me = threadIdx.x;
    for (int k = 0; k < N; ++k) cells[k][me] = own[k];
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        for (int k = 0; k < N && me < half; ++k) {
            T a = cells[k][me], b = cells[k][me + half];
            cells[k][me] = first + k == GAP ? most(a, b) : a + b;
        }
    }
    for (int k = 0; k < N && me == 0; ++k) partials[blockIdx.x * SLOTS + first + k] = cells[k][0];
}

template <class T> __device__ Penalty<T> penalty_at(const T* s, const T* table, Index j) {
    return {int(s[KIND]), s[LAM] * table[j], s[SHAPE]};  // WEIGHT is the first row
}

template <class T> __device__ T magnitude(const T* s, T v) {
    return s[POSITIVE] != 0 ? most(v, T(0)) : fabs(v);
}

// GIST's gradient step, and its length once the ridge term is folded into the prox.
template <class T> __device__ T descended(const T* s, T x, T gradient) {
    return (x - s[STEP] * gradient) / (1 + s[STEP] * s[RIDGE]);
}
template <class T> __device__ T damped_step(const T* s) { return s[STEP] / (1 + s[STEP] * s[RIDGE]); }

// What `survey` and the sort after it found.
template <class T> struct Survey {
    const T* keys;
    int kind, mode;
    T norm = 0, pivot_key = 0;
    Index pivot = 0;

    __device__ Survey(const T* s, const T* keys, const Index* order, Index rank, const T* partials)
        : keys(keys), kind(int(s[KIND])), mode(int(s[MODE])) {
        if (kind == TRIMMED || (kind == L1_L2 && mode == WHOLE)) pivot_key = keys[pivot = order[rank]];
        if (kind == L1_L2 && mode != WHOLE_GIVEN) {
            for (unsigned block = 0; block < gridDim.x; ++block) norm += partials[block * SLOTS + NORM];
            norm = sqrt(norm);
        }
    }

    // `part` is the feature's term in the norm.
    __device__ T share(Index j, T part) const {
        if (kind == TRIMMED) return keys[j] < pivot_key || (keys[j] == pivot_key && j <= pivot);
        if (kind != L1_L2) return 0;
        if (mode == WHOLE_GIVEN) return keys[j];
        return norm > 0 ? part / norm : T(mode == WHOLE && j == pivot);
    }
};

// out = w·(z extrapolated − target)
template <class T, class S>
__global__ void residual(const T* s, const S* z, const S* old, const S* target, const S* weights,
                         S* out, Index m) {
    EACH(i, m) out[i] = weights[i] * (z[i] + S(s[BETA]) * (z[i] - old[i]) - target[i]);
}

// Σ w(z⁺ − z extrapolated)² and Σ w(z⁺ − target)²
template <class T, class S>
__global__ void misfit(const T* s, const S* fresh, const S* z, const S* old, const S* target,
                       const S* weights, T* partials, Index m) {
    T sums[2] = {};
    EACH(i, m) {
        T change = fresh[i] - (z[i] + S(s[BETA]) * (z[i] - old[i])), error = fresh[i] - target[i];
        sums[0] += weights[i] * change * change;
        sums[1] += weights[i] * error * error;
    }
    reduce(sums, partials, BEND);
}

// The first stage for ℓ1−ℓ2 and trimmed ℓ1: a norm, and keys that sort the largest first.
template <class T, class S>
__global__ void survey(const T* s, const T* table, const T* x, const S* gradient, T* keys,
                       T* partials, Index n) {
    T sums[1] = {};
    EACH(j, n) {
        T lam = s[LAM] * table[j], part = table[j] * fabs(x[j]), key = lam * fabs(x[j]);
        if (int(s[MODE]) != CONVEX) {
            T a = magnitude(s, descended(s, x[j], T(gradient[j]))), cut = least(a, damped_step(s) * lam);
            part = a - cut;
            key = int(s[KIND]) == TRIMMED ? cut * (a - cut / 2) : a;
        }
        keys[j] = 0 - key;
        sums[0] += part * part;
    }
    reduce(sums, partials, NORM);
}

// pDCAe: extrapolation, ξ, the gradient step, the threshold, and the sums of `Sums`.
template <class T, class S>
__global__ void convex_step(const T* s, const T* table, const T* x, const T* old, const S* gradient,
                            const T* keys, const Index* order, T* fresh, S* shift, T* partials,
                            Index rank, Index n) {
    Survey<T> found(s, keys, order, rank, partials);
    T sums[5] = {};
    EACH(j, n) {
        Penalty<T> p = penalty_at(s, table, j);
        T metric = table[METRIC * n + j], step = s[STEP] * metric, u = fabs(x[j]);
        T xi = u > 0 ? copysign(p.relief(u, found.share(j, table[j] * u)), x[j]) : 0;
        T y = x[j] + s[BETA] * (x[j] - old[j]);
        T v = y - step * (gradient[j] - xi + table[TILT * n + j]);
        T size = most(magnitude(s, v) - step * p.threshold(), T(0)) / (1 + step * s[RIDGE]);
        T next = v < 0 ? 0 - size : size, d = next - y, move = next - x[j];
        T offset = next - table[ANCHOR * n + j];
        fresh[j] = next;
        shift[j] = S(offset);
        sums[0] += d * d / metric;
        sums[1] -= d * move / metric;
        sums[2] += move * move;
        sums[3] += offset * offset / metric;
        sums[GAP] = most(sums[GAP], fabs(d) / step / table[SCALE * n + j]);
    }
    reduce(sums, partials, FEATURE_SUMS);
}

// GIST: the prox of the whole penalty, and the sums of `Trial`.
template <class T, class S>
__global__ void whole_step(const T* s, const T* table, const T* x, const S* gradient, const T* keys,
                           const Index* order, T* fresh, T* partials, Index rank, Index n) {
    Survey<T> found(s, keys, order, rank, partials);
    T sums[5] = {}, step = damped_step(s);
    EACH(j, n) {
        Penalty<T> p = penalty_at(s, table, j);
        T v = descended(s, x[j], T(gradient[j])), a = magnitude(s, v);
        T share = found.share(j, most(a - step * p.lam, T(0))), u = p.shrink(a, step, share);
        T next = v < 0 ? 0 - u : u, move = next - x[j];
        fresh[j] = next;
        sums[0] += p.value(u, share) + s[RIDGE] * u * u / 2;
        sums[2] += move * move;
        sums[3] += u * u;
        sums[GAP] = most(sums[GAP], fabs(move) / s[STEP] / table[SCALE * n + j]);
    }
    reduce(sums, partials, FEATURE_SUMS);
}
