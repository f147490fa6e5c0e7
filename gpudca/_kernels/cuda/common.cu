// What all kernels share. The constants and formulas of source.py come before this.
//
// No kernel uses atomics: each block writes partial sums, which a later launch adds in a fixed order.
// Results are therefore the same from run to run.

typedef long long Index;

template <class T> __device__ __forceinline__ T most(T a, T b) { return a < b ? b : a; }
template <class T> __device__ __forceinline__ T least(T a, T b) { return b < a ? b : a; }
__device__ __forceinline__ Index thread_number() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }

// Unrolling it would gain nothing, and take the compiler twice as long.
#define EACH(i, count) \
    _Pragma("unroll 1") for (Index i = thread_number(); i < count; i += Index(gridDim.x) * blockDim.x)

// N neighbouring entries, which one instruction loads if they fill 16 bytes.
template <class T, int N> struct __align__(N == 1 ? sizeof(T) : 16) Pack { T entries[N]; };

// A large array that is read or written once. It bypasses L1, which is left to the vectors.
template <class T> class Stream {
    T* data;

  public:
    __device__ __forceinline__ T operator[](Index at) const { return __ldcg(data + at); }
    __device__ __forceinline__ void store(Index at, T value) const { __stcg(data + at, value); }

    template <int N> __device__ __forceinline__ Pack<T, N> load(Index at) const {
        if constexpr (N == 1) {
            return {{__ldcg(data + at)}};
        } else {
            union { int4 raw; Pack<T, N> pack; } both = {__ldcg((const int4*)(data + at))};
            return both.pack;
        }
    }

    template <int N> __device__ __forceinline__ void store(Index at, const Pack<T, N>& values) const {
        if constexpr (N == 1) {
            store(at, values.entries[0]);
        } else {
            const int4* raw = (const int4*)&values;
#pragma unroll
            for (int k = 0; k < int(N * sizeof(T) / 16); ++k) __stcg((int4*)(data + at) + k, raw[k]);
        }
    }
};

// The sum, or the maximum, over the lanes whose numbers differ in the bits from `low` up to `high`.
template <class T> __device__ __forceinline__ T across_lanes(T value, int low, int high, bool maximum = false) {
    for (int distance = high / 2; distance >= low; distance /= 2) {
        T other = __shfl_xor_sync(0xffffffff, value, distance);
        value = maximum ? most(value, other) : value + other;
    }
    return value;
}

// Every thread of a block of THREADS gets the sums of `own`; from `first_maximum` on, the maxima.
template <int N> __device__ __forceinline__ void across_block(double (&own)[N], int first_maximum = N) {
    __shared__ double cells[N][THREADS];
    int me = threadIdx.x;
    __syncthreads();  // an earlier call may still be reading
#pragma unroll
    for (int k = 0; k < N; ++k) cells[k][me] = own[k];
    for (int half = THREADS / 4; half > 0; half /= 4) {
        __syncthreads();
        if (me >= half) continue;
#pragma unroll
        for (int k = 0; k < N; ++k) {
            const double* cell = &cells[k][me];
            double a = cell[0], b = cell[half], c = cell[2 * half], d = cell[3 * half];
            cells[k][me] = k >= first_maximum ? most(most(a, b), most(c, d)) : (a + b) + (c + d);
        }
    }
    __syncthreads();
#pragma unroll
    for (int k = 0; k < N; ++k) own[k] = cells[k][0];
}

// Vectors of `length` lie one after another, and `groups` lanes share the sum of each entry.
struct Parts {
    Index count, length;
    int groups;

    // The entry on which thread `t` works. Neighbouring lanes take neighbouring entries.
    __device__ __forceinline__ Index entry(Index t) const { return t / 32 * (32 / groups) + t % (32 / groups); }
    __device__ __forceinline__ int group() const { return threadIdx.x % 32 / (32 / groups); }

    // All lanes of a warp must call this together.
    template <class V> __device__ __forceinline__ double total(Stream<V> parts, Index i, bool maximum) const {
        double sum = 0;
#pragma unroll 8
        for (Index part = group(); i < length && part < count; part += groups) {
            double value = parts[part * length + i];
            sum = maximum ? most(sum, value) : sum + value;
        }
        return across_lanes(sum, 32 / groups, 32, maximum);
    }
};
