// x⁺ from the gradient, in two forms. Neither depends on the penalty or the loss.

// Hides from the compiler that `pack` is unchanged, or it would keep the converted entries from one
// use to the next, in twice the registers.
template <class E, int N> __device__ __forceinline__ void renew(Pack<E, N>& pack) {
    union { Pack<E, N> pack; int words[4]; } both = {pack};
#ifdef __CUDA_ARCH__
    asm volatile("" : "+r"(both.words[0]), "+r"(both.words[1]), "+r"(both.words[2]), "+r"(both.words[3]));
#endif
    pack = both.pack;
}

// Both products and the step, from one read of each column. A block holds the residual and its part
// of A(x⁺ − anchor) in registers, PACKS packs to a thread, and takes COLUMNS columns at a time.
template <class E, class V, int PACKS, int COLUMNS>
__global__ void __launch_bounds__(SWEEP_THREADS) sweep(ITERATION, Stream<E> lines, Index length, const Index* chosen,
                                                       Index indexed, const double* means, const double* scales,
                                                       Stream<V> residual, Stream<V> parts) {
    enum { WIDTH = 16 / sizeof(E), PER_LOAD = 16 / sizeof(V) };
    __shared__ V warp_sums[2][COLUMNS][SWEEP_THREADS / 32];  // two in turn, so that one barrier will do
    Iteration it(state, fixed, work, n, m, turn, batch);
    if (it.halted) return;
    const int first = threadIdx.x * WIDTH, stride = blockDim.x * WIDTH, height = length, count = n;
    const bool positive = it.settings[POSITIVE] != 0;

    Pack<V, WIDTH> r[PACKS] = {}, sums[PACKS] = {};
#pragma unroll
    for (int p = 0; p < PACKS; ++p)
#pragma unroll
        for (int q = 0; q < WIDTH; q += PER_LOAD)
            if (first + p * stride < height)
                *(Pack<V, PER_LOAD>*)&r[p].entries[q] = residual.template load<PER_LOAD>(first + p * stride + q);

    int side = 0;
    for (int k = blockIdx.x * COLUMNS; k < count; k += gridDim.x * COLUMNS, side = 1 - side) {
        Pack<E, WIDTH> a[COLUMNS][PACKS] = {};
        V mean[COLUMNS] = {}, scale[COLUMNS] = {};
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            if (k + c >= count) continue;
            Index line = indexed ? chosen[k + c] : k + c;
            // The 16-bit copy is centred already, and only it has scales.
            scale[c] = sizeof(E) == 2 ? V(scales[line]) : 1;
            mean[c] = sizeof(E) == 2 ? 0 : V(means[line]);
#pragma unroll
            for (int p = 0; p < PACKS; ++p)
                if (first + p * stride < height) a[c][p] = lines.template load<WIDTH>(line * length + first + p * stride);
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
            int j = k + c;
            if (j >= count) continue;
            V dot = 0;
            for (int warp = 0; warp < blockDim.x / 32; ++warp) dot += warp_sums[side][c][warp];
            double fresh = ((const Planned*)it.planned)[j].advanced(scale[c] * dot, positive);
            if (threadIdx.x == 0) it.fresh[j] = fresh;
            V factor = scale[c] * V(fresh - it.feature(ANCHOR, j));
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

// For any other operator, whose columns are still to be centred by the row MEAN.
template <class V> __global__ void __launch_bounds__(THREADS, 2) advance(ITERATION, const V* gradient, V* offset) {
    Iteration it(state, fixed, work, n, m, turn, batch);
    if (it.halted) return;
    double residual[1] = {threadIdx.x < gridDim.x ? it.residual_sums[threadIdx.x] : 0}, shift[1] = {};
    across_block(residual);
    EACH(j, n) {
        double mean = it.feature(MEAN, j), slope = gradient[j] - mean * residual[0];
        double fresh = it.fresh[j] = ((const Planned*)it.planned)[j].advanced(slope, it.settings[POSITIVE] != 0);
        offset[j] = V(fresh - it.feature(ANCHOR, j));
        shift[0] += mean * offset[j];
    }
    across_block(shift);
    if (threadIdx.x == 0) it.mean_sums[blockIdx.x] = shift[0];
}
