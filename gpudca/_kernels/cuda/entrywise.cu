// Any printed `formula` of up to five vectors and a number. Its first output is a vector, its last
// is reduced to the maximum, and the others to their sums. Each block writes its own.
template <class V>
__global__ void __launch_bounds__(THREADS, 2) entrywise(const double* constants, const V* a, const V* b, const V* c,
                                                     const V* d, const V* e, double number, Index count, V* out,
                                                     double* parts) {
    enum { VECTORS = formula::INPUTS - 1, REDUCED = formula::OUTPUTS - 1 };
    const V* vectors[] = {a, b, c, d, e};
    double totals[REDUCED] = {};
    EACH(i, count) {
        double in[formula::INPUTS], found[formula::OUTPUTS];
#pragma unroll
        for (int k = 0; k < VECTORS; ++k) in[k] = vectors[k][i];
        in[VECTORS] = number;
        formula::apply(constants, in, found);
        out[i] = V(found[0]);
#pragma unroll
        for (int k = 0; k < REDUCED; ++k)
            totals[k] = k < REDUCED - 1 ? totals[k] + found[k + 1] : most(totals[k], found[k + 1]);
    }
    across_block(totals, REDUCED - 1);
#pragma unroll
    for (int k = 0; k < REDUCED; ++k)
        if (threadIdx.x == 0) parts[blockIdx.x * REDUCED + k] = totals[k];
}
