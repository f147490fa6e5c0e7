// The rest of a trial: the loop of _paper/pdcae.py, on the device. The formulas `subgradient`, `residual_at`
// and `divergence` are printed from the penalty and the data term.

// z⁺ from the parts of the product, the intercept's step, and each block's share of `StepSums`.
template <class V>
__global__ void __launch_bounds__(THREADS, 2) measure(ITERATION, Stream<V> parts, Index count, Index length, Index groups) {
    Iteration it(state, fixed, work, n, m, turn, batch);
    if (it.halted) return;
    const double beta = it.control[BETA], L = 1 / it.control[STEP_LENGTH];
    double sums[SUMS] = {}, shift = 0;

    if (it.settings[INTERCEPT_METRIC] > 0 || it.settings[CENTRED] != 0) {
        bool has_part = threadIdx.x < it.settings[PLAN_BLOCKS];
        double totals[2] = {has_part ? it.residual_sums[threadIdx.x] : 0,
                            has_part && it.settings[CENTRED] != 0 ? it.mean_sums[threadIdx.x] : 0};
        across_block(totals);
        double metric = it.settings[INTERCEPT_METRIC], c = it.control[INTERCEPT];
        double change = -metric / L * (totals[0] + it.settings[ANCHOR_SLOPE]);
        double intercept = c + beta * (c - it.control[OLD_INTERCEPT]) + change;
        shift = intercept - totals[1];
        if (thread_number() == 0 && metric > 0) {
            *it.fresh_intercept = intercept;
            sums[DISTANCE] = change * change / metric;
            sums[RESTART] = -change * (intercept - c) / metric;
        }
    }

    Parts layout = {count, length, int(groups)};
    for (Index t = thread_number(); layout.entry(t / 32 * 32) < m; t += Index(gridDim.x) * THREADS) {
        Index i = layout.entry(t);
        double fresh = layout.total(parts, i, false) + shift;
        if (i >= m || layout.group() > 0) continue;
        it.z_fresh[i] = fresh;
        sums[DIVERGENCE] += on_row<divergence>(it.constants, it.rows, m, i, fresh, it.z[i] + beta * (it.z[i] - it.z_old[i]));
        if (it.settings[HEAVY_BALL] != 0) sums[MOVE_DIVERGENCE] += on_row<divergence>(it.constants, it.rows, m, i, fresh, it.z[i]);
    }

    EACH(j, n) {
        double x = it.x[j], fresh = it.fresh[j], weight = 1 / it.feature(METRIC, j);
        double d = fresh - (x + beta * (x - it.old[j])), move = fresh - x, offset = fresh - it.feature(ANCHOR, j);
        double weighted = it.feature(WEIGHT, j) * fresh;
        if (it.settings[COUPLING] != 0)
            it.keys[j] = key_of(it.feature(FIRST, j) == j, it.feature(WEIGHT, j) * it.fresh_size(j));
        sums[DISTANCE] += weight * d * d;
        sums[RESTART] -= weight * d * move;
        sums[SCALED_MOVE] += it.settings[HEAVY_BALL] * weight * move * move;
        sums[MOVE] += move * move;
        sums[SIZE] += weight * offset * offset;
        sums[NORM] += weighted * weighted;
        sums[KKT] = most(sums[KKT], L * weight * fabs(d) / it.feature(SCALE, j));
    }
    across_block(sums, KKT);
#pragma unroll
    for (int k = 0; k < SUMS; ++k)
        if (threadIdx.x == 0) it.sums[k * THREADS + blockIdx.x] = sums[k];
}

// The least L for which the step descends, once rounding in the products is allowed for.
__device__ __forceinline__ double least_L(const double (&sums)[SUMS], double rounding) {
    double all = sums[DIVERGENCE] + sums[DISTANCE] + sums[RESTART] + sums[MOVE] + sums[SIZE] + sums[KKT];
    if (!isfinite(all)) return 1e308;
    double length = sqrt(sums[DISTANCE]) * (1 + sqrt(rounding)) + PRODUCT_ROUNDINGS * rounding * sqrt(sums[SIZE]);
    return length * length > 0 ? 2 * sums[DIVERGENCE] / (length * length) : 0;
}

// Updates the control numbers by the sums of a trial, and says whether it is accepted.
__device__ __forceinline__ bool decide(const double* s, const double (&sums)[SUMS], const double* fresh_intercept,
                                       double (&c)[CONTROLS], Index batch, double kkt_tol, double move_tol) {
    double needed = least_L(sums, s[ROUNDING]), &L = c[STEP_CONSTANT];
    if (!(needed <= L)) {
        L = most(RAISE * L, least(MARGIN * needed, MOST_RAISE * L));
        if (++c[FAILURES] >= RETRIES) c[HALTED] = batch;
        return false;
    }
    c[FAILURES] = 0, ++c[COUNT];
#pragma unroll
    for (int k = 0; k < SUMS; ++k) c[LAST_SUMS + k] = sums[k];
    if (s[INTERCEPT_METRIC] > 0) c[OLD_INTERCEPT] = c[INTERCEPT], c[INTERCEPT] = *fresh_intercept;

    bool fixed = s[RESTART_EVERY] > 0 && Index(c[COUNT]) % Index(s[RESTART_EVERY]) == 0;
    bool restart = fixed || (s[ADAPTIVE_RESTART] != 0 && sums[RESTART] > 0);
    c[SINCE_RESTART] = restart ? 0 : c[SINCE_RESTART] + 1;
    c[THETA_BEFORE] = restart ? 1 : c[THETA];
    c[THETA] = restart ? 1 : (1 + sqrt(1 + 4 * c[THETA] * c[THETA])) / 2;
    c[CURVATURE] = restart || !(sums[SCALED_MOVE] > 0) ? 0 : 2 * sums[MOVE_DIVERGENCE] / sums[SCALED_MOVE];
    if (s[LOCAL] != 0 && sums[DISTANCE] > 0) L *= DECAY;
    if (sums[KKT] <= kkt_tol || sqrt(sums[MOVE] / most(1.0, sums[SIZE])) < move_tol) c[HALTED] = batch;
    return true;
}

// β, the gradient's own β and the step, as `Extrapolation.coefficients` has them.
__device__ __forceinline__ void extrapolate(const double* s, double (&c)[CONTROLS]) {
    if (s[FISTA] != 0) c[BETA] = (c[THETA_BEFORE] - 1) / c[THETA];
    c[GRADIENT_BETA] = c[BETA], c[STEP_LENGTH] = 1 / c[STEP_CONSTANT];
    if (s[HEAVY_BALL] == 0) return;
    double kept = 1 - least(1.0, DAMPING * sqrt(c[CURVATURE] * c[STEP_LENGTH]));
    c[BETA] = least(c[BETA], kept * kept), c[GRADIENT_BETA] = LOOK_AHEAD * c[BETA];
    c[STEP_LENGTH] *= STABLE_SHARE * 2 * (1 + c[BETA]) / (1 + 2 * c[GRADIENT_BETA]);
}

// Judges the last trial, if there was one, and prepares the next: y, ξ and the residual at y.
// Every block takes the same decision from the same sums, so none has to wait for another.
template <class V>
__global__ void __launch_bounds__(THREADS, 2) plan(ITERATION, Index has_trial, double kkt_tol, double move_tol,
                                                const Index* order, V* residual, Index length) {
    Iteration it(state, fixed, work, n, m, turn, batch);
    double c[CONTROLS], sums[SUMS] = {};
    bool accepted = false;
#pragma unroll
    for (int k = 0; k < CONTROLS; ++k) c[k] = it.control[k];
    if (has_trial && !it.halted) {
#pragma unroll
        for (int k = 0; k < SUMS; ++k)
            if (threadIdx.x < it.settings[MEASURE_BLOCKS]) sums[k] = it.sums[k * THREADS + threadIdx.x];
        across_block(sums, KKT);
        accepted = decide(it.settings, sums, it.fresh_intercept, c, batch, kkt_tol, move_tol);
    }
    extrapolate(it.settings, c);
#pragma unroll
    for (int k = 0; k < CONTROLS; ++k)
        if (thread_number() == 0) it.next_control[k] = c[k];
    if (it.halted) return;

    const double beta = c[BETA], ahead = c[GRADIENT_BETA], norm = sqrt(sums[NORM]);
    EACH(j, n) {
        if (accepted) {
            it.old[j] = it.x[j], it.x[j] = it.fresh[j];
            double size = it.fresh_size(j), part = share(it.settings, it.keys, it.feature(FIRST, j), norm, order);
            double in[] = {it.settings[LAM] * it.feature(WEIGHT, j), size, part}, slope;
            subgradient::apply(it.constants, in, &slope);
            it.xi[j] = size > 0 ? it.x[j] / size * slope : 0;
        }
        double y = it.x[j] + beta * (it.x[j] - it.old[j]), step = it.feature(METRIC, j) * c[STEP_LENGTH];
        double damping = 1 / (1 + step * it.feature(RIDGE, j));
        double centre = y - step * (it.feature(ANCHOR_GRADIENT, j) - it.xi[j]);
        ((Planned*)it.planned)[j] = {damping * centre, damping * step, damping * step * it.feature(THRESHOLD, j)};
    }
    double total[1] = {};
    EACH(i, length) {
        if (accepted && i < m) it.z_old[i] = it.z[i], it.z[i] = it.z_fresh[i];
        residual[i] = i < m ? V(on_row<residual_at>(it.constants, it.rows, m, i, it.z[i] + ahead * (it.z[i] - it.z_old[i]))) : 0;
        total[0] += residual[i];
    }
    across_block(total);
    if (threadIdx.x == 0) it.residual_sums[blockIdx.x] = total[0];
}
