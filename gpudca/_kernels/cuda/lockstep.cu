// pDCAe with a target in each row, and a block for each. A trial is a matrix product, `advance_rows`,
// another product, and `judge_rows`. The decisions are those of pdcae.cu.
//
// `fresh` has each row's latest x⁺. `points` has two slots a row, for x and x⁻, which swap roles.

// Among a row's ROW_CONTROLS, SLOT is that of x, and ACCEPTED says that x⁺ is still to go there.

// The columns of `Stages.table`.
enum { STAGE_LAM, STAGE_IS_CONCAVE, STAGE_GOAL, STAGE_FACTOR, STAGE_FIELDS };

#define IN_ROW(i, count) _Pragma("unroll 1") for (Index i = threadIdx.x; i < count; i += THREADS)

// `features` has the weights, the metric and the bounds. The thresholds, scales and ridges follow one
// another in `own`, and have `width` entries a row: one, or one for each feature.
template <class V>
__global__ void __launch_bounds__(THREADS, 1) advance_rows(double* controls, const double* settings, const double* stages,
                                                        const double* features, const double* own, Index width, Index n,
                                                        Stream<V> gradients, Stream<V> points, Stream<V> fresh) {
    const Index row = blockIdx.x;
    double* c = controls + row * ROW_CONTROLS;
    if (c[HALTED] > 0) return;
    const double *stage = stages + STAGE_FIELDS * Index(c[STAGE]), *constants = settings + SETTINGS;
    const double beta = c[BETA], length = c[STEP_LENGTH], norm = sqrt(c[LAST_NORM]);
    const bool accepted = c[ACCEPTED] != 0;
    const Index slot = (2 * row + Index(c[SLOT])) * n, old_slot = (2 * row + 1 - Index(c[SLOT])) * n;
    double sums[SUMS] = {};

    IN_ROW(j, n) {
        const double x = fresh[row * n + j], old = points[old_slot + j];
        if (accepted) points.store(slot + j, V(x));
        const double weight = features[j], metric = features[n + j];
        const double* mine = own + 3 * row * width + (width > 1 ? j : 0);
        auto xi = [&](double v) {
            if (v == 0 || stage[STAGE_IS_CONCAVE] == 0) return 0.0;
            double in[] = {stage[STAGE_LAM] * weight, fabs(v), norm > 0 ? weight * fabs(v) / norm : 0}, slope;
            subgradient::apply(constants, in, &slope);
            return v > 0 ? slope : -slope;
        };
        const double y = x + beta * (x - old), step = metric * length, damping = 1 / (1 + step * mine[2 * width]);
        const Planned planned = {damping * (y + step * xi(x)), damping * step, damping * step * stage[STAGE_FACTOR] * mine[0]};
        const double next = V(least(most(planned.advanced(gradients[row * n + j]), features[2 * n + j]), features[3 * n + j]));
        if (next != x) fresh.store(row * n + j, V(next));

        const double d = next - y, move = next - x;
        sums[DISTANCE] += d * d / metric;
        sums[RESTART] -= d * move / metric;
        sums[SCALED_MOVE] += settings[HEAVY_BALL] * move * move / metric;
        sums[SIZE] += next * next / metric;
        sums[NORM] += weight * next * weight * next;
        // No scan follows, so the estimate allows for the move of ξ as well.
        const double residual = fabs(d) / step + fabs(xi(next) - xi(x));
        if (residual != 0) sums[KKT] = most(sums[KKT], residual / (stage[STAGE_FACTOR] * mine[width]));
    }
    across_block(sums, KKT);
#pragma unroll
    for (int k = 0; k < SUMS; ++k)
        if (threadIdx.x == 0) c[FEATURE_SUMS + k] = sums[k];
}

// Judges the trial whose A x⁺ is in `products`, if there was one, and finds the next residual.
// `predictors` has two slots a row, like `points`. `given` has each row's target and offset.
template <class V>
__global__ void __launch_bounds__(THREADS, 1) judge_rows(double* controls, const double* settings, const double* stages,
                                                      const double* weights, Index has_trial, Index n, Index m,
                                                      Stream<V> given, Stream<V> products, Stream<V> predictors,
                                                      Stream<V> residuals, Stream<V> points, Stream<V> fresh) {
    const Index row = blockIdx.x;
    double *own = controls + row * ROW_CONTROLS, c[CONTROLS], sums[SUMS] = {};
    if (own[HALTED] > 0) return;
#pragma unroll
    for (int k = 0; k < CONTROLS; ++k) c[k] = own[k];
    const double* constants = settings + SETTINGS;
    const bool is_last = own[STAGE] == own[LAST_STAGE];
    const double goal = stages[STAGE_FIELDS * Index(own[STAGE]) + STAGE_GOAL];
    Index slot = 2 * row + Index(own[SLOT]);
    bool accepted = false;
    auto between = [&](Index i, double beta) {
        double z = predictors[slot * m + i];
        return z + beta * (z - predictors[(slot ^ 1) * m + i]);
    };

    if (has_trial) {
        const double change = -settings[INTERCEPT_METRIC] * c[STEP_LENGTH] * own[SLOPE];
        const double intercept = c[INTERCEPT] + c[BETA] * (c[INTERCEPT] - c[OLD_INTERCEPT]) + change;
        IN_ROW(i, m) {
            double in[] = {V(products[row * m + i] + intercept), between(i, c[BETA]), given[(2 * row + 1) * m + i], 0,
                           given[2 * row * m + i], weights[i]}, found;
            divergence::apply(constants, in, &found), sums[DIVERGENCE] += found;
            if (settings[HEAVY_BALL] == 0) continue;
            in[1] = predictors[slot * m + i];
            divergence::apply(constants, in, &found), sums[MOVE_DIVERGENCE] += found;
        }
        across_block(sums, KKT);
#pragma unroll
        for (int k = 0; k < SUMS; ++k) sums[k] += own[FEATURE_SUMS + k];
        if (settings[INTERCEPT_METRIC] > 0) {
            sums[DISTANCE] += change * change / settings[INTERCEPT_METRIC];
            sums[RESTART] -= change * (intercept - c[INTERCEPT]) / settings[INTERCEPT_METRIC];
        }
        accepted = decide(settings, sums, &intercept, c, 1, is_last ? goal : -1, 0);
        if (accepted) {
            slot ^= 1;
            IN_ROW(i, m) predictors.store(slot * m + i, V(products[row * m + i] + intercept));
        } else {
            IN_ROW(j, n) fresh.store(row * n + j, points[slot * n + j]);
        }
    }

    extrapolate(settings, c);
    double slope[1] = {};
    IN_ROW(i, m) {
        double in[] = {between(i, c[GRADIENT_BETA]), given[(2 * row + 1) * m + i], 0, given[2 * row * m + i], weights[i]}, found;
        residual_at::apply(constants, in, &found);
        residuals.store(row * m + i, V(found)), slope[0] += found;
    }
    across_block(slope);
    if (threadIdx.x > 0) return;
#pragma unroll
    for (int k = 0; k < CONTROLS; ++k) own[k] = c[k];
    own[SLOT] = slot % 2, own[ACCEPTED] = accepted, own[SLOPE] = slope[0];
    own[STAGE] += accepted && !is_last && sums[KKT] <= goal;
}
