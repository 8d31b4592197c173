// Sums across a warp and across a block. Their order is fixed, so a run repeats to the last bit.
// Blocks are one-dimensional, and a whole number of warps.

constexpr int WARP = 32;

// The first lane gets the total.
__device__ inline double warp_sum(double value) {
    for (int offset = WARP / 2; offset > 0; offset /= 2) {
        value += __shfl_down_sync(0xffffffffu, value, offset);
    }
    return value;
}

// Sums WIDTH values across a warp at once, WIDTH being a power of two. Two lanes swap halves of
// their values and each adds one half, so eight sums take 9 additions, not 40. Lane j gets the
// total of value j / (WARP / WIDTH).
template <int WIDTH>
__device__ inline double warp_sums(double (&values)[WIDTH]) {
    int count = WIDTH;
#pragma unroll
    for (int offset = WARP / 2; offset > 0; offset /= 2) {
        const bool is_upper = threadIdx.x & offset;
        count /= 2;
        if (count == 0) values[0] += __shfl_xor_sync(0xffffffffu, values[0], offset);
#pragma unroll
        for (int k = 0; k < WIDTH / 2; ++k) {
            if (k >= count) continue;
            const double low = values[k], high = values[k + count];
            const double theirs = __shfl_xor_sync(0xffffffffu, is_upper ? low : high, offset);
            values[k] = (is_upper ? high : low) + theirs;
        }
    }
    return values[0];
}

// Every thread gets the same bits, so all of them branch alike on the totals.
template <int COUNT>
__device__ inline void block_sums(double (&values)[COUNT]) {
    __shared__ double partials[COUNT][MOST_THREADS / WARP];
    __shared__ double totals[COUNT];
    const int thread = threadIdx.x, warps = blockDim.x / WARP;
    static_assert(COUNT <= 8, "widen the sums");
    constexpr int WIDTH = COUNT <= 2 ? 2 : COUNT <= 4 ? 4 : 8, LANES_EACH = WARP / WIDTH;
    double padded[WIDTH] = {};
#pragma unroll
    for (int k = 0; k < COUNT; ++k) padded[k] = values[k];
    const double sum = warp_sums(padded);
    const int own = thread % WARP / LANES_EACH;
    if (thread % LANES_EACH == 0 && own < COUNT) partials[own][thread / WARP] = sum;
    __syncthreads();
    if (thread < COUNT) {
        double total = 0.0;
        for (int warp = 0; warp < warps; ++warp) total += partials[thread][warp];
        totals[thread] = total;
    }
    __syncthreads();
    // The next call writes `totals` only after its first barrier, so no third one is needed.
#pragma unroll
    for (int k = 0; k < COUNT; ++k) values[k] = totals[k];
}

// Adds each lane's values, summed over the block's warps, to out[k * stride + column].
template <int COUNT>
__device__ inline void add_across_warps(
    const double (&values)[COUNT], double* out, long long stride, long long column, bool is_inside
) {
    __shared__ double partials[COUNT][MOST_THREADS];
    const int thread = threadIdx.x, threads = blockDim.x;
#pragma unroll
    for (int k = 0; k < COUNT; ++k) partials[k][thread] = values[k];
    __syncthreads();
    if (thread >= WARP || !is_inside) return;
    for (int k = 0; k < COUNT; ++k) {
        double total = 0.0;
        for (int other = thread; other < threads; other += WARP) total += partials[k][other];
        out[k * stride + column] += total;
    }
}
