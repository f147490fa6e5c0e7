// Products with a dense matrix, its column statistics, and copies of its columns.
//
// `matrix` is column-major: it is A if BY_COLUMN, and else Aᵀ. E is the type of the entries, V that
// of the vectors, and WIDTH entries are loaded at once. A's columns are centred as they are read.
// With SQUARED, the entries are squared, and a second vector gets their largest magnitudes.

// The parameters that describe a matrix. Its column k is column chosen[k] of `matrix` if `indexed`.
#define MATRIX(E) \
    Stream<E> matrix, Index length, Index count, const Index* chosen, Index indexed, \
    const double* means, Index centred, const double* scales

// out[k] = Σᵢ columnₖ[i]·v[i]. `lanes` threads share each segment of a column, and write one part.
template <class E, class V, int WIDTH, bool BY_COLUMN, bool SQUARED>
__global__ void __launch_bounds__(THREADS, 2) column_sums(MATRIX(E), const V* v, Index lanes, Index segment_length,
                                                     Index segments, Stream<V> out) {
    Index item = thread_number() / lanes, k = item % count, segment = item / count;
    int lane = threadIdx.x % lanes;
    bool active = segment < segments;
    Index column = indexed ? chosen[k] : k, end = active ? least(length, (segment + 1) * segment_length) : 0;
    V column_mean = BY_COLUMN && centred ? V(means[column]) : 0, peak = 0;
    double sum = 0;
#pragma unroll 4
    for (Index i = segment * segment_length + lane * WIDTH; i < end; i += lanes * WIDTH) {
        Pack<E, WIDTH> a = matrix.template load<WIDTH>(column * length + i);
        Pack<V, WIDTH> b = *(const Pack<V, WIDTH>*)(v + i);
        Pack<double, WIDTH> centres = {};
        if (!BY_COLUMN && centred) centres = *(const Pack<double, WIDTH>*)(means + i);
        V few = 0;
#pragma unroll
        for (int q = 0; q < WIDTH; ++q) {
            V entry = V(a.entries[q]) - (BY_COLUMN ? column_mean : V(centres.entries[q]));
            if (SQUARED) peak = most(peak, fabs(entry));
            if (!BY_COLUMN && b.entries[q] == 0) entry = 0;  // a column that is not used is not read
            few += (SQUARED ? entry * entry : entry) * b.entries[q];
        }
        sum += few;
    }
    sum = across_lanes(sum, 1, lanes);
    if (SQUARED) peak = across_lanes(peak, 1, lanes, true);
    if (!active || lane > 0) return;
    Index at = segment * count * (SQUARED ? 2 : 1) + k;
    out.store(at, V(BY_COLUMN ? sum * scales[column] : sum));
    if (SQUARED) out.store(at + count, peak);
}

// out[i] = Σₖ factors[k]·columnₖ[i]. Each thread takes WIDTH places in `share` columns, which make a part.
template <class E, class V, int WIDTH, bool BY_COLUMN, bool SQUARED>
__global__ void __launch_bounds__(THREADS, 2) column_combination(MATRIX(E), const V* factors, Index share, Stream<V> out) {
    enum { AT_ONCE = 4 };  // loads in flight for each thread
    Index packs = length / WIDTH, part = thread_number() / packs, i = thread_number() % packs * WIDTH;
    Index end = least(count, (part + 1) * share);
    if (part * share >= count) return;
    Pack<V, WIDTH> sums = {}, peaks = {}, centres = {};
#pragma unroll
    for (int q = 0; q < WIDTH; ++q) centres.entries[q] = !BY_COLUMN && centred ? V(means[i + q]) : 0;
    for (Index first = part * share; first < end; first += AT_ONCE) {
        Pack<E, WIDTH> a[AT_ONCE] = {};
        V factor[AT_ONCE] = {}, column_mean[AT_ONCE] = {};
#pragma unroll
        for (int r = 0; r < AT_ONCE; ++r) {
            Index k = SQUARED ? least(first + r, end - 1) : first + r;
            if (first + r < end) factor[r] = factors[k];
            if (!SQUARED && factor[r] == 0) continue;
            Index column = indexed ? chosen[k] : k;
            a[r] = matrix.template load<WIDTH>(column * length + i);
            if (BY_COLUMN) factor[r] *= V(scales[column]), column_mean[r] = centred ? V(means[column]) : 0;
        }
#pragma unroll
        for (int r = 0; r < AT_ONCE; ++r)
#pragma unroll
            for (int q = 0; q < WIDTH; ++q) {
                V entry = V(a[r].entries[q]) - (BY_COLUMN ? column_mean[r] : centres.entries[q]);
                if (SQUARED) peaks.entries[q] = most(peaks.entries[q], fabs(entry));
                sums.entries[q] += factor[r] * (SQUARED ? entry * entry : entry);
            }
    }
    Index at = part * length * (SQUARED ? 2 : 1) + i;
    out.store(at, sums);
    if (SQUARED) out.store(at + length, peaks);
}

// Adds the parts up; the entries from `first_maximum` on are maxima.
template <class V>
__global__ void __launch_bounds__(THREADS, 2) add_parts(Stream<V> parts, Index count, Index length, Index groups,
                                                     Index first_maximum, V* out) {
    Parts layout = {count, length, int(groups)};
    Index i = layout.entry(thread_number());
    double total = layout.total(parts, i, i >= first_maximum);
    if (i < length && layout.group() == 0) out[i] = V(total);
}

// Rows `top` to `bottom` of some columns, times `scales` and any `weights`, as columns of `height`.
// What lies below `bottom` becomes zero. A block takes a tile, and turns it if A is row-major.
template <class E, class Out, bool BY_COLUMN>
__global__ void __launch_bounds__(THREADS, 2) copy_columns(MATRIX(E), const double* weights, Index weighted, Index top,
                                                        Index bottom, Index height, Stream<Out> out) {
    __shared__ Out tile[BY_COLUMN ? 1 : TILE][TILE + 1];  // the spare entry spreads it over the banks
    Index tiles_down = (height + TILE - 1) / TILE;
    Index first_row = blockIdx.x % tiles_down * TILE, first_column = blockIdx.x / tiles_down * TILE;
    int along = threadIdx.x % TILE;
#pragma unroll 4
    for (int across = threadIdx.x / TILE; across < TILE; across += THREADS / TILE) {
        Index row = first_row + (BY_COLUMN ? along : across), k = first_column + (BY_COLUMN ? across : along);
        double value = 0;
        if (top + row < bottom && k < count) {
            Index i = top + row, j = indexed ? chosen[k] : k;
            value = matrix[BY_COLUMN ? j * length + i : i * length + j] - (centred ? means[j] : 0);
            value *= weighted ? scales[j] * weights[i] : scales[j];
        }
        Out stored = Out(sizeof(Out) == 2 ? rint(value) : value);
        if (!BY_COLUMN) tile[along][across] = stored;
        else if (row < height && k < count) out.store(k * height + row, stored);
    }
    if (BY_COLUMN) return;
    __syncthreads();
    for (int across = threadIdx.x / TILE; across < TILE; across += THREADS / TILE) {
        Index row = first_row + along, k = first_column + across;
        if (row < height && k < count) out.store(k * height + row, tile[across][along]);
    }
}
