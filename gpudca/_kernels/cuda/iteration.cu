// What the kernels of one pDCAe trial share. A trial is `sweep` (or `advance` between two products),
// `measure` and `plan`. The host queues many, and all their decisions are taken here.
//
// There are two copies of the control numbers: `plan` reads copy `turn` and writes the other. Once a
// tolerance is met, HALTED holds the number of the batch, and the rest of that batch does nothing.

#define ITERATION double* state, const double* fixed, double* work, Index n, Index m, Index turn, Index batch

// The arrays inside the three buffers; iteration.py lays them out in the same order.
struct Iteration {
    const double *control, *settings, *features, *rows, *constants;
    double *next_control, *x, *old, *z, *z_old, *xi;
    double *fresh, *keys, *planned, *z_fresh, *sums, *residual_sums, *mean_sums, *fresh_intercept;
    Index n, m;
    bool halted;

    __device__ __forceinline__ Iteration(ITERATION) : n(n), m(m) {
        control = state + turn * CONTROLS, next_control = state + (1 - turn) * CONTROLS;
        x = state + 2 * CONTROLS, old = x + n, z = old + n, z_old = z + m, xi = z_old + m;
        settings = fixed, features = fixed + SETTINGS, rows = features + FEATURE_ROWS * n;
        constants = rows + Index(settings[ROW_FIELD_COUNT]) * m;
        keys = work, fresh = keys + n, planned = fresh + n, z_fresh = planned + 3 * n, sums = z_fresh + m;
        residual_sums = sums + SUMS * THREADS, mean_sums = residual_sums + THREADS;
        fresh_intercept = mean_sums + THREADS;
        halted = control[HALTED] == batch;
    }

    __device__ __forceinline__ double feature(int row, Index j) const { return features[row * n + j]; }
};

// x⁺ⱼ = shrink(centre − step·gradientⱼ), as `plan` prepared it. NaN stays NaN.
struct Planned {
    double centre, step, threshold;

    __device__ __forceinline__ double advanced(double gradient, bool positive) const {
        double v = centre - step * gradient;
        return v < -threshold && !positive ? v + threshold : v <= threshold ? 0 : v - threshold;
    }
};
