// What lies between two runs of trials: the fused implementation of scan.py, and the ways into a working set and out.
//
// These see all N variables of the problem. Its groups are contiguous in an order of their own:
// position p in that order holds variable PLACE of p, and FIRST is a position.

#define MODEL const double* stage, const double* table, Index N, Index M

// The arrays inside the two buffers; model.py lays them out in the same order.
struct Model {
    const double *stage, *table, *settings, *constants, *rows;
    Index N;

    __device__ __forceinline__ Model(MODEL) : stage(stage), table(table), N(N) {
        settings = stage + STAGE_ROWS * N, constants = settings + SETTINGS, rows = table + TABLE_ROWS * N;
    }

    __device__ __forceinline__ double feature(int row, Index j) const {
        return row < STAGE_ROWS ? stage[row * N + j] : table[(row - STAGE_ROWS) * N + j];
    }
    __device__ __forceinline__ Index at(Index position) const { return feature(PLACE, position); }

    // The length of `entry` over the group of variable j.
    template <class Entry> __device__ __forceinline__ double length(Index j, Entry entry) const {
        Index first = feature(FIRST, j), members = feature(MEMBERS, j);
        if (members == 1) return fabs(entry(j));
        double squares = 0;
#pragma unroll 1
        for (Index p = first; p < first + members; ++p) squares += entry(at(p)) * entry(at(p));
        return sqrt(squares);
    }
};

// A point is x, the last x whose product was exact, the predictor and the residual. The iterate before
// it, if there is momentum, is x and the change of the predictor.
template <class T> struct Point {
    T *x, *exact_x, *z, *residual;
    __device__ __forceinline__ Point(T* data, Index N, Index M)
        : x(data), exact_x(data + N), z(data + 2 * N), residual(data + 2 * N + M) {}
};

// What a coupling needs to know of all of x: its keys, then each block's part of its squared norm.
__global__ void __launch_bounds__(THREADS, 2) weigh(MODEL, const double* x, double* keys) {
    Model model(stage, table, N, M);
    double squares[1] = {};
    EACH(p, N) {
        Index j = model.at(p);
        double weight = model.feature(WEIGHT, j);
        keys[p] = key_of(model.feature(FIRST, j) == p, weight * model.length(j, [&](Index i) { return x[i]; }));
        squares[0] += weight * x[j] * weight * x[j];
    }
    across_block(squares);
    if (threadIdx.x == 0) keys[N + blockIdx.x] = squares[0];
}

// Each block's TOTALS. `found` gets a key for each position, which sorts the variables that must stay
// first and then the strongest; and for each variable ξ and the gradient.
template <class V>
__global__ void __launch_bounds__(THREADS, 2) scan(MODEL, const double* point, const V* gradient, const double* before,
                                                     Index has_before, const double* keys, const Index* order,
                                                     double* found, double* parts) {
    Model model(stage, table, N, M);
    Point<const double> now(point, N, M);
    const double *s = model.settings;
    double totals[TOTALS] = {}, norm[1] = {s[COUPLING] != 0 && threadIdx.x < gridDim.x ? keys[N + threadIdx.x] : 0};
    across_block(norm);
    EACH(p, N) {
        Index j = model.at(p), first = model.feature(FIRST, j);
        double x = now.x[j], size = model.length(j, [&](Index i) { return now.x[i]; }), slope, term;
        double in[] = {s[LAM] * model.feature(WEIGHT, j), size, share(s, keys, first, sqrt(norm[0]), order)};
        subgradient::apply(model.constants, in, &slope);
        penalty_term::apply(model.constants, in, &term);
        double threshold = model.feature(THRESHOLD, j), along = size > 0 ? (threshold - slope) / size : 0;
        double violation = model.length(j, [&](Index i) {
            double whole = gradient[i] + (model.feature(RIDGE, i) + along) * now.x[i];
            bool is_blocked = whole > 0 ? now.x[i] <= model.feature(LOW, i) : now.x[i] >= model.feature(HIGH, i);
            return is_blocked ? 0 : whole;
        });
        violation -= size > 0 ? 0 : threshold;
        bool stays = size > 0 || j < s[INTERCEPTS] || (threshold == 0 && violation > 0);
        if (!stays && has_before) stays = model.length(j, [&](Index i) { return before[i]; }) > 0;
        found[p] = stays ? -1e308 : -violation * sqrt(model.feature(METRIC, j));
        found[N + j] = size > 0 ? x / size * slope : 0, found[2 * N + j] = gradient[j];

        double drift = x - now.exact_x[j], squares = model.feature(SQUARES, j), scale = model.feature(SCALE, j);
        totals[PENALTY] += (first == p && size > 0 ? term : 0) + 0.5 * model.feature(RIDGE, j) * x * x;
        totals[DRIFT_SQUARES] += squares * drift * drift;
        totals[SUPPORT] += stays, totals[WANTED] += stays || violation > 0;
        totals[WORST] = most(totals[WORST], violation == violation ? violation / scale : 1e308);
        totals[SENSITIVITY] = most(totals[SENSITIVITY], sqrt(squares) / scale);
    }
    EACH(i, M) {
        totals[LOSS] += on_row<loss_term>(model.constants, model.rows, M, i, now.z[i]);
        totals[RESIDUAL_SUM] += now.residual[i], totals[RESIDUAL_SQUARES] += now.residual[i] * now.residual[i];
    }
    across_block(totals, WORST);
#pragma unroll
    for (int k = 0; k < TOTALS; ++k)
        if (threadIdx.x == 0) parts[blockIdx.x * TOTALS + k] = totals[k];
}

// Fills the buffers of trials on the first n positions of `order`, and lists their columns.
// `numbers` are the controls and the settings.
__global__ void __launch_bounds__(THREADS, 2) load(MODEL, const double* numbers, const double* point, const double* found,
                                                   const double* before, Index has_before, const Index* order, Index n,
                                                   double* state, double* fixed, Index* columns) {
    Model model(stage, table, N, M);
    Point<const double> now(point, N, M);
    const double* s = numbers + CONTROLS;
    const bool anchored = s[CORRECTION] != 0;
    const Index fields = s[ROW_FIELD_COUNT], intercepts = s[INTERCEPTS], width = s[PARTS_OF_A_NUMBER];
    double *x = state + 2 * CONTROLS, *old = x + n, *z = old + n, *z_old = z + M, *xi = z_old + M;
    double *features = fixed + SETTINGS, *rows = features + FEATURE_ROWS * n;
    EACH(k, 2 * CONTROLS) state[k] = numbers[k % CONTROLS];
    EACH(k, SETTINGS) fixed[k] = s[k];
    EACH(k, Index(s[CONSTANT_COUNT])) rows[(2 + fields) * M + k] = model.constants[k];
    EACH(k, n) {
        Index p = order[k], j = model.at(p), first = k - (p - Index(model.feature(FIRST, j)));
#pragma unroll
        for (int row = 0; row < STAGE_ROWS + TABLE_ROWS; ++row) features[row * n + k] = model.feature(row, j);
        if (first + model.feature(MEMBERS, j) > n)  // the last group may be cut, and then stays zero
            features[MEMBERS * n + k] = n - first, features[LOW * n + k] = features[HIGH * n + k] = 0;
        features[FIRST * n + k] = first, features[PLACE * n + k] = s[ALL_COLUMNS] != 0 ? j : k;
        features[MEAN * n + k] *= s[CENTRED];
        features[ANCHOR * n + k] = anchored ? now.x[j] : 0;
        features[ANCHOR_GRADIENT * n + k] = anchored ? found[2 * N + j] : 0;
        x[k] = now.x[j], old[k] = has_before ? before[j] : x[k], xi[k] = found[N + j];
        if (k >= intercepts && (k - intercepts) % width == 0) columns[(k - intercepts) / width] = (j - intercepts) / width;
    }
    EACH(i, M) {
        z[i] = anchored ? 0 : now.z[i], z_old[i] = has_before ? before[N + i] : z[i];
        rows[i] = anchored ? now.z[i] : 0, rows[M + i] = anchored ? now.residual[i] : 0;
#pragma unroll 1
        for (Index k = 0; k < fields; ++k) rows[(2 + k) * M + i] = model.rows[k * M + i];
    }
}

// The trials' iterate and the one before it, among all variables; and its residual, for a product.
template <class V>
__global__ void __launch_bounds__(THREADS, 2) unload(MODEL, ITERATION, const Index* order, const double* start,
                                                     double* point, double* before, V* residual) {
    Model model(stage, table, N, M);
    Iteration it(state, fixed, work, n, m, turn, batch);
    Point<double> now(point, N, M);
    EACH(k, N) {
        Index j = model.at(order[k]);
        now.x[j] = k < n ? it.x[k] : 0, before[j] = k < n ? it.old[k] : 0;
        now.exact_x[j] = Point<const double>(start, N, M).exact_x[j];
    }
    EACH(i, M) {
        now.z[i] = it.rows[i] + it.z[i], before[N + i] = it.z_old[i] - it.z[i];
        now.residual[i] = it.rows[M + i] + on_row<residual_at>(it.constants, it.rows, M, i, it.z[i]);
        residual[i] = V(now.residual[i]);
    }
}
