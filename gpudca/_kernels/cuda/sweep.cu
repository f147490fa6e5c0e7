// x⁺ from the gradient, in three forms. None depends on the penalty or the loss.

// Hides from the compiler that `pack` is unchanged, or it would keep the converted entries from one
// use to the next, in twice the registers.
template <class E, int N> __device__ __forceinline__ void renew(Pack<E, N>& pack) {
    union { Pack<E, N> pack; int words[4]; } both = {pack};
#ifdef __CUDA_ARCH__
    asm volatile("" : "+r"(both.words[0]), "+r"(both.words[1]), "+r"(both.words[2]), "+r"(both.words[3]));
#endif
    pack = both.pack;
}

// Likewise, or it would keep the offset of every pack.
__device__ __forceinline__ int renewed(int value) {
#ifdef __CUDA_ARCH__
    asm volatile("" : "+r"(value));
#endif
    return value;
}

// WIDTH entries of a vector, PER_LOAD at a time.
template <int WIDTH, int PER_LOAD, class V> __device__ __forceinline__ Pack<V, WIDTH> load_wide(Stream<V> v, Index at) {
    Pack<V, WIDTH> pack;
#pragma unroll
    for (int q = 0; q < WIDTH; q += PER_LOAD) *(Pack<V, PER_LOAD>*)&pack.entries[q] = v.template load<PER_LOAD>(at + q);
    return pack;
}

// Takes the step of variable j, given each warp's part of its dot. Returns the factor of its column.
template <class V> __device__ __forceinline__ V step_along(const Iteration& it, int j, const V* dots, V scale) {
    V dot = 0;
    for (int warp = 0; warp < blockDim.x / 32; ++warp) dot += dots[warp];
    double fresh = within_bounds(it, j, ((const Planned*)it.planned)[j].advanced(scale * dot));
    if (threadIdx.x == 0) it.fresh[j] = fresh;
    return scale * V(fresh - it.feature(ANCHOR, j));
}

// Both products and the step, from one read of each column. A block holds the residual and its part
// of A(x⁺ − anchor) in registers, PACKS packs to a thread, and takes COLUMNS columns at a time.
template <class E, class V, int PACKS, int COLUMNS>
__global__ void __launch_bounds__(SWEEP_THREADS) sweep(ITERATION, Stream<E> matrix, Index length, const Index* chosen,
                                                       const double* means, const double* scales, Stream<V> residual,
                                                       Stream<V> parts) {
    enum { WIDTH = 16 / sizeof(E), PER_LOAD = 16 / sizeof(V) };
    __shared__ V warp_sums[2][COLUMNS][SWEEP_THREADS / 32];  // two in turn, so that one barrier will do
    Iteration it(state, fixed, work, n, m, turn, batch);
    if (it.halted) return;
    const int first = threadIdx.x * WIDTH, stride = blockDim.x * WIDTH, height = length, count = n;

    Pack<V, WIDTH> r[PACKS] = {}, sums[PACKS] = {};
#pragma unroll
    for (int p = 0; p < PACKS; ++p)
        if (first + p * stride < height) r[p] = load_wide<WIDTH, PER_LOAD>(residual, first + p * stride);

    int side = 0;
    for (int k = blockIdx.x * COLUMNS; k < count; k += gridDim.x * COLUMNS, side = 1 - side) {
        // Places beyond the end are clamped, as a branch would make each load wait for the last.
        // Their entries meet a zero residual, and their sums are not stored.
        Pack<E, WIDTH> a[COLUMNS][PACKS];
        V mean[COLUMNS];
        const int start = renewed(first);
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            Index column = chosen[least(k + c, count - 1)];
            mean[c] = sizeof(E) == 2 ? 0 : V(means[column]);  // the 16-bit copy is centred already
#pragma unroll
            for (int p = 0; p < PACKS; ++p)
                a[c][p] = matrix.template load<WIDTH>(column * length + least(start + p * stride, height - WIDTH));
        }
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            V dot = 0;
#pragma unroll
            for (int p = 0; p < PACKS; ++p)
#pragma unroll
                for (int q = 0; q < WIDTH; ++q) dot += (V(a[c][p].entries[q]) - mean[c]) * r[p].entries[q];
            dot = across_lanes(dot, 1, 32);
            if (threadIdx.x % 32 == 0) warp_sums[side][c][threadIdx.x / 32] = dot;
        }
        __syncthreads();
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            if (k + c >= count) continue;
            V factor = step_along(it, k + c, warp_sums[side][c], V(scales[chosen[k + c]]));
            if (factor == 0) continue;
#pragma unroll
            for (int p = 0; p < PACKS; ++p) {
                if (sizeof(E) < sizeof(V)) renew(a[c][p]);
#pragma unroll
                for (int q = 0; q < WIDTH; ++q) sums[p].entries[q] += factor * (V(a[c][p].entries[q]) - mean[c]);
            }
        }
    }
#pragma unroll
    for (int p = 0; p < PACKS; ++p)
        if (first + p * stride < height) parts.store(blockIdx.x * length + first + p * stride, sums[p]);
}

// The same for columns that registers cannot hold. A block reads them a second time, soon after the
// first and so from L2 where they fit, and adds to its part in memory.
template <class E, class V, int COLUMNS>
__global__ void __launch_bounds__(SWEEP_THREADS) long_sweep(ITERATION, Stream<E> matrix, Index length,
                                                            const Index* chosen, const double* means,
                                                            const double* scales, Stream<V> residual, Stream<V> parts) {
    enum { WIDTH = 16 / sizeof(E), PER_LOAD = 16 / sizeof(V) };
    __shared__ V warp_sums[2][COLUMNS][SWEEP_THREADS / 32];
    Iteration it(state, fixed, work, n, m, turn, batch);
    if (it.halted) return;
    const int count = n;
    int side = 0;
    for (int k = blockIdx.x * COLUMNS; k < count; k += gridDim.x * COLUMNS, side = 1 - side) {
        int column[COLUMNS];  // its offset would take two registers
        V mean[COLUMNS], found[COLUMNS] = {};  // the dots, and then the factors
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            column[c] = chosen[least(k + c, count - 1)];
            mean[c] = sizeof(E) == 2 ? 0 : V(means[column[c]]);
        }
#pragma unroll 1
        for (Index i = threadIdx.x * WIDTH; i < length; i += blockDim.x * WIDTH) {
            Pack<V, WIDTH> r = load_wide<WIDTH, PER_LOAD>(residual, i);
#pragma unroll
            for (int c = 0; c < COLUMNS; ++c) {
                Pack<E, WIDTH> a = matrix.template load<WIDTH>(column[c] * length + i);
#pragma unroll
                for (int q = 0; q < WIDTH; ++q) found[c] += (V(a.entries[q]) - mean[c]) * r.entries[q];
            }
        }
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            V dot = across_lanes(found[c], 1, 32);
            if (threadIdx.x % 32 == 0) warp_sums[side][c][threadIdx.x / 32] = dot;
        }
        __syncthreads();
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c)
            found[c] = k + c < count ? step_along(it, k + c, warp_sums[side][c], V(scales[chosen[k + c]])) : 0;
#pragma unroll 1
        for (Index i = threadIdx.x * WIDTH; i < length; i += blockDim.x * WIDTH) {
            Pack<V, WIDTH> sums = {};
            if (k >= gridDim.x * COLUMNS) sums = load_wide<WIDTH, PER_LOAD>(parts, blockIdx.x * length + i);
#pragma unroll
            for (int c = 0; c < COLUMNS; ++c) {
                Pack<E, WIDTH> a = matrix.template load<WIDTH>(column[c] * length + i);
#pragma unroll
                for (int q = 0; q < WIDTH; ++q) sums.entries[q] += found[c] * (V(a.entries[q]) - mean[c]);
            }
            parts.store(blockIdx.x * length + i, sums);
        }
    }
}

// For groups, and for any other operator. Its vectors have variable j at the place PLACE, and its
// columns are still to be centred by the row MEAN.
template <class V> __global__ void __launch_bounds__(THREADS, 2) advance(ITERATION, const V* gradient, V* offset) {
    Iteration it(state, fixed, work, n, m, turn, batch);
    if (it.halted) return;
    const Planned* planned = (const Planned*)it.planned;
    double residual[1] = {threadIdx.x < gridDim.x ? it.residual_sums[threadIdx.x] : 0}, shift[1] = {};
    across_block(residual);
    auto slope = [&](Index j) { return gradient[Index(it.feature(PLACE, j))] - it.feature(MEAN, j) * residual[0]; };
    auto unshrunk = [&](Index j) { return within_bounds(it, j, planned[j].centre - planned[j].step * slope(j)); };
    EACH(j, n) {
        Index first = it.feature(FIRST, j), members = it.feature(MEMBERS, j), place = it.feature(PLACE, j);
        double fresh = within_bounds(it, j, planned[j].advanced(slope(j)));
        if (members > 1) {
            double squares = 0;
            for (Index k = first; k < first + members; ++k) squares += unshrunk(k) * unshrunk(k);
            fresh = sqrt(squares) <= planned[j].threshold ? 0 : unshrunk(j) * (1 - planned[j].threshold / sqrt(squares));
        }
        it.fresh[j] = fresh;
        offset[place] = V(fresh - it.feature(ANCHOR, j));
        shift[0] += it.feature(MEAN, j) * offset[place];
    }
    across_block(shift);
    if (threadIdx.x == 0) it.mean_sums[blockIdx.x] = shift[0];
}
