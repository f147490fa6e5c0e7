// What the kernels use of CUDA, for g++. A scheduler, included after the kernel, defines the
// barriers: fibers.h is quick, and threads.h is for the sanitizers.

#define __global__
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __align__(bytes) alignas(bytes)
#define __shared__ static

#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
#define PER_THREAD thread_local
#else
#define PER_THREAD
#endif

struct Dim { unsigned x; };
static PER_THREAD Dim threadIdx, blockIdx;
static Dim gridDim, blockDim;
struct alignas(16) int4 { int x, y, z, w; };

// <cmath> would double the time of a build, and declares what a kernel may not call.
#define MATH(name) \
    static inline double name(double a) { return __builtin_##name(a); } \
    static inline float name(float a) { return __builtin_##name##f(a); }
#define MATH2(name) \
    static inline double name(double a, double b) { return __builtin_##name(a, b); } \
    static inline float name(float a, float b) { return __builtin_##name##f(a, b); }
MATH(asin) MATH(asinh) MATH(atan) MATH(cos) MATH(cosh) MATH(exp) MATH(expm1) MATH(fabs) MATH(log)
MATH(log1p) MATH(rint) MATH(sin) MATH(sinh) MATH(sqrt) MATH(tanh) MATH2(copysign) MATH2(pow)
static inline bool isfinite(double a) { return __builtin_isfinite(a); }

static void __syncthreads();
static void sync_warp();
static void fail(const char* why);

// Two sets of cells in turn: a quick lane may begin its next shuffle before a slow one has read.
static double shuffle_cells[2][1024];
static unsigned char shuffle_turn[1024];
template <class T> static T __shfl_xor_sync(unsigned mask, T value, int distance) {
    unsigned me = threadIdx.x;
    double* cells = shuffle_cells[shuffle_turn[me] ^= 1];
    cells[me] = value;
    sync_warp();
    return T(cells[me ^ distance]);
}

extern "C" { PER_THREAD long long streamed_bytes; }
template <class T> static inline void stream(const T* address) {
    if ((unsigned long)address % sizeof(T)) fail("misaligned address");
    streamed_bytes += sizeof(T);
}
template <class T> static inline T __ldcg(const T* address) { return stream(address), *address; }
template <class T> static inline void __stcg(T* address, T value) { stream(address), *address = value; }
