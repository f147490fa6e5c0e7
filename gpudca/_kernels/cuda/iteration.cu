// What the kernels of one pDCAe trial share. A trial is `sweep` (or `advance` between two products),
// `measure` and `plan`. The host queues many, and all their decisions are taken here.
//
// There are two copies of the control numbers: `plan` reads copy `turn` and writes the other. Once a
// tolerance is met, HALTED holds the number of the batch, and the rest of that batch does nothing.

#define ITERATION double* state, const double* fixed, double* work, Index n, Index m, Index turn, Index batch

// The arrays inside the three buffers; trials.py lays them out in the same order.
struct Iteration {
    // The rows are the anchor's predictor and residual, and then the fields of the data term.
    const double *control, *settings, *features, *rows, *constants;
    double *next_control, *x, *old, *z, *z_old, *xi;
    double *fresh, *keys, *planned, *z_fresh, *sums, *residual_sums, *mean_sums, *fresh_intercept;
    Index n, m;
    bool halted;

    __device__ __forceinline__ Iteration(ITERATION) : n(n), m(m) {
        control = state + turn * CONTROLS, next_control = state + (1 - turn) * CONTROLS;
        x = state + 2 * CONTROLS, old = x + n, z = old + n, z_old = z + m, xi = z_old + m;
        settings = fixed, features = fixed + SETTINGS, rows = features + FEATURE_ROWS * n;
        constants = rows + (2 + Index(settings[ROW_FIELD_COUNT])) * m;
        keys = work, fresh = keys + n, planned = fresh + n, z_fresh = planned + 3 * n, sums = z_fresh + m;
        residual_sums = sums + SUMS * THREADS, mean_sums = residual_sums + THREADS;
        fresh_intercept = mean_sums + THREADS;
        halted = control[HALTED] == batch;
    }

    __device__ __forceinline__ double feature(int row, Index j) const { return features[row * n + j]; }

    // The length of the group of variable j, whose members are next to each other, in x⁺.
    __device__ __forceinline__ double fresh_size(Index j) const {
        Index first = feature(FIRST, j), members = feature(MEMBERS, j);
        if (members == 1) return fabs(fresh[j]);
        double squares = 0;
#pragma unroll 1
        for (Index k = first; k < first + members; ++k) squares += fresh[k] * fresh[k];
        return sqrt(squares);
    }
};

// x⁺ⱼ = shrink(centre − step·gradientⱼ), as `plan` prepared it. NaN stays NaN.
struct Planned {
    double centre, step, threshold;

    __device__ __forceinline__ double advanced(double gradient) const {
        double v = centre - step * gradient;
        return v < -threshold ? v + threshold : v <= threshold ? 0 : v - threshold;
    }
};

__device__ __forceinline__ double within_bounds(const Iteration& it, Index j, double v) {
    return least(most(v, it.feature(LOW, j)), it.feature(HIGH, j));
}

// A formula of `given`, and then of entry i of each of some rows of length m.
template <class Formula, class... Given>
__device__ __forceinline__ double on_row(const double* constants, const double* rows, Index m, Index i, Given... given) {
    double in[Formula::INPUTS] = {given...}, out[1];
#pragma unroll
    for (int k = sizeof...(Given); k < Formula::INPUTS; ++k) in[k] = rows[(k - sizeof...(Given)) * m + i];
    Formula::apply(constants, in, out);
    return out[0];
}

// A group's first variable has minus its weighted length as its key, so a sort puts the largest first.
__device__ __forceinline__ double key_of(bool is_first, double magnitude) { return is_first ? 0 - magnitude : 1; }

// The coupling's share for the group that begins at `first`. `order` has the places of the sorted keys.
__device__ __forceinline__ double share(const double* settings, const double* keys, Index first, double norm,
                                        const Index* order) {
    if (settings[COUPLING] == BY_NORM) return norm > 0 ? -keys[first] / norm : 0;
    if (settings[COUPLING] != BY_RANK || settings[FREE_COUNT] == 0) return 0;
    Index last = order[Index(settings[FREE_COUNT]) - 1];
    return keys[first] < keys[last] || (keys[first] == keys[last] && first <= last);
}
