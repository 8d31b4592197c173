// Kernels that sweep one block of returns. interface.py gives their contracts.
//
// `Real` is the block's type, and `width` its row's length, padding included. A warp reads 32
// neighbouring assets of one bar, so loads coalesce. No two threads add to one number: there are
// no atomics, and the sums do not depend on how warps are scheduled.

__device__ inline double or_zero(double value) { return value == value ? value : 0.0; }

// A block of threads takes 32 assets. Its warps share out the bars: by bucket when sketching, so
// that each row of `sums` belongs to one warp.
template <bool SKETCHES>
__device__ inline void sweep(
    const Real* __restrict__ block, long long bars, long long width, long long assets,
    const double* __restrict__ weights, const int* __restrict__ buckets,
    const double* __restrict__ signs, double* __restrict__ moments, double* __restrict__ sums
) {
    constexpr int WARPS = MOST_THREADS / WARP;
    const int warp = threadIdx.x / WARP;
    const long long asset = (long long)blockIdx.x * WARP + threadIdx.x % WARP;
    double own[3] = {0.0, 0.0, 0.0};
    if (asset < assets) {
        for (long long t = SKETCHES ? 0 : warp; t < bars; t += SKETCHES ? 1 : WARPS) {
            if (SKETCHES && buckets[t] % WARPS != warp) continue;
            const double read = block[t * width + asset], value = or_zero(read);
            own[0] += read == read ? 1.0 : 0.0;
            own[1] += weights[t] * value;
            own[2] += weights[t] * value * value;
            if (SKETCHES) sums[buckets[t] * assets + asset] += signs[t] * value;
        }
    }
    add_across_warps(own, moments, assets, asset, asset < assets);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS) add_moments(
    const Real* block, long long bars, long long width, long long assets, const double* weights,
    double* moments
) {
    sweep<false>(block, bars, width, assets, weights, nullptr, nullptr, moments, nullptr);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS) add_sketch(
    const Real* block, long long bars, long long width, long long assets, const double* weights,
    const int* buckets, const double* signs, double* moments, double* sums
) {
    sweep<true>(block, bars, width, assets, weights, buckets, signs, moments, sums);
}

// The factor by which a return multiplies or divides the price.
__device__ inline double price_ratio(double value) {
    const double price = fmax(1.0 + value, 1e-300);
    return price < 1.0 ? 1.0 / price : price;
}

// A thread takes one asset. Large moves are rare, so nearly every bar costs a few comparisons.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) note_values(
    const Real* __restrict__ block, long long bars, long long width, long long assets,
    long long first_row, double fall, double rise, double* __restrict__ notes
) {
    const long long asset = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (asset >= assets) return;
    double* own = notes + asset;
    long long last_bar = own[at::LAST_BAR * assets], changed_bar = own[at::CHANGED_BAR * assets];
    Real last_value = own[at::LAST_VALUE * assets];
    const Real low = fall, high = rise;
    for (long long t = 0; t < bars; ++t) {
        const Real value = block[t * width + asset];
        if (value != value) continue;
        if (value != last_value) changed_bar = last_bar;
        last_bar = first_row + t + 1;
        last_value = value;
        if (low <= value && value <= high) continue;
        int weakest = -1;
        double least = price_ratio(value), latest = last_bar;
#pragma unroll 1
        for (int move = 0; move < at::MOVES; ++move) {
            const double ratio = price_ratio(own[(at::MOVE_VALUES + move) * assets]);
            const double bar = own[(at::MOVE_BARS + move) * assets];
            if (ratio < least || (ratio == least && bar > latest)) {
                weakest = move;
                least = ratio;
                latest = bar;
            }
        }
        if (weakest < 0) continue;
        own[(at::MOVE_BARS + weakest) * assets] = last_bar;
        own[(at::MOVE_VALUES + weakest) * assets] = value;
    }
    own[at::LAST_BAR * assets] = last_bar;
    own[at::LAST_VALUE * assets] = last_value;
    own[at::CHANGED_BAR * assets] = changed_bar;
}

// A thread takes one column, and every gridDim.y-th bar.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) gather(
    const Real* __restrict__ block, long long bars, long long width, long long count,
    const int* columns, const double* shift, const double* __restrict__ scales,
    double* __restrict__ out
) {
    const long long j = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (j >= count) return;
    const int column = columns[j];
    const double centre = shift[j];
    for (long long t = blockIdx.y; t < bars; t += gridDim.y) {
        out[t * count + j] = scales[t] * (or_zero(block[t * width + column]) - centre);
    }
}

// The first half of a product: a warp takes one bar.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) find_series(
    const Real* __restrict__ block, long long bars, long long width, long long assets,
    const double* __restrict__ x, double shift, double* __restrict__ series
) {
    const long long t = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / WARP;
    const int lane = threadIdx.x % WARP;
    if (t >= bars) return;
    double gain = 0.0;
#pragma unroll 4
    for (long long j = lane; j < assets; j += WARP) gain += x[j] * or_zero(block[t * width + j]);
    gain = warp_sum(gain);
    if (lane == 0) series[t] = gain - shift;
}

// The second half: a block of threads takes 32 assets.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) add_pulls(
    const Real* __restrict__ block, long long bars, long long width, long long assets,
    const double* __restrict__ weights, const double* __restrict__ series, double* __restrict__ out
) {
    const long long asset = (long long)blockIdx.x * WARP + threadIdx.x % WARP;
    double pull[1] = {0.0};
    if (asset < assets) {
#pragma unroll 4
        for (long long t = threadIdx.x / WARP; t < bars; t += MOST_THREADS / WARP) {
            pull[0] += weights[t] * series[t] * or_zero(block[t * width + asset]);
        }
    }
    add_across_warps(pull, out, assets, asset, asset < assets);
}
