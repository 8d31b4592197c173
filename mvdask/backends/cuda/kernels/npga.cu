// One NPGA iteration in one launch: judge the trial point, add momentum, step, and project.
// It mirrors cpu/npga.py, and namespace `at` holds the constants of npga_state.py.
//
// One block strides over the assets, so the dual search needs barriers only, never the host. A
// thread touches only its own assets' entries. Each keeps a copy of the scalars, and the copies
// stay equal because `block_sums` gives all threads the same bits.
//
// A multiprocessor of a consumer card has two float64 lanes, so the float64 instructions, which
// include comparisons, set this kernel's time. Only `prepare` divides for each asset.

#define FOR_OWN_ASSETS(i, rows) for (int i = threadIdx.x; i < (rows).size; i += blockDim.x)

struct Rows {
    double* first;
    int size;

    __device__ double& operator()(int row, int i) const { return first[(long long)row * size + i]; }
};

// The scalars that the kernel changes.
struct Kept {
    double lipschitz, theta, budget_price, target_price, accepted, evaluations;
    double steepest_budget, steepest_target;
};

// Newton's search for the root of a rising, piecewise linear function, kept inside a bracket.
struct Search {
    double low = 0.0, high = 0.0, stride = 0.0;
    bool has_low = false, has_high = false;

    // The next guess; `now` again if none is better.
    __device__ double next(double now, double excess, double slope, double steepest) {
        if (excess > 0.0) {
            high = now;
            has_high = true;
        } else {
            low = now;
            has_low = true;
        }
        if (slope > 0.0) {
            const double newton = now - excess / slope;
            if (newton == now || holds(newton)) return newton;
        }
        if (has_low && has_high) {
            const double middle = 0.5 * (low + high);
            return holds(middle) ? middle : now;
        }
        // Flat, and open on one side: stride out, from the least step that could reach the root.
        stride = fmax(fmax(4.0 * stride, fabs(excess) / steepest), 1e-15 * fabs(now));
        return excess > 0.0 ? now - stride : now + stride;
    }

    __device__ bool holds(double guess) const {
        const bool is_finite = guess - guess == 0.0;
        return is_finite && (!has_low || low < guess) && (!has_high || guess < high);
    }
};

// What depends only on the metric and the means.
__device__ inline void prepare(const Rows& rows, Kept& kept) {
    double steepest[2] = {};
    FOR_OWN_ASSETS(i, rows) {
        const double mean = rows(at::MEAN, i), ease = 1.0 / rows(at::METRIC, i);
        rows(at::EASE, i) = ease;
        steepest[0] += ease;
        steepest[1] += ease * mean * mean;
    }
    block_sums(steepest);
    kept.steepest_budget = steepest[0];
    kept.steepest_target = steepest[1];
}

__device__ inline void judge_trial(const double* state, const Rows& rows, Kept& kept) {
    enum { CURVATURE, LENGTH, NOISE, UPHILL, COUNT };
    double sums[COUNT] = {};
    FOR_OWN_ASSETS(i, rows) {
        const double trial = rows(at::TRIAL, i), qtrial = rows(at::QTRIAL, i), qy = rows(at::QY, i);
        const double step = trial - rows(at::Y, i), metric = rows(at::METRIC, i);
        sums[CURVATURE] += step * (qtrial - qy + rows(at::RIDGE, i) * step);
        sums[LENGTH] += metric * step * step;
        sums[NOISE] += fabs(step) * (fabs(qtrial) + fabs(qy));
        sums[UPHILL] -= metric * step * (trial - rows(at::X, i));
    }
    block_sums(sums);
    const double rounding = at::CURVATURE_SLACK * sums[NOISE];
    const bool is_too_long = 2.0 * sums[CURVATURE] > kept.lipschitz * sums[LENGTH] + rounding;
    if (state[at::BACKTRACKS] != 0.0 && sums[LENGTH] > 0.0 && is_too_long) {
        kept.lipschitz *= 2.0;
        return;
    }

    double momentum = state[at::FIXED_MOMENTUM];
    if (state[at::RESTARTS] != 0.0 && sums[UPHILL] > 0.0) {
        kept.theta = 1.0;
        momentum = 0.0;
    } else if (momentum < 0.0) {
        const double theta = kept.theta;
        kept.theta = 0.5 * (1.0 + sqrt(1.0 + 4.0 * theta * theta));
        momentum = (theta - 1.0) / kept.theta;
    }
    FOR_OWN_ASSETS(i, rows) {
        const double trial = rows(at::TRIAL, i), qtrial = rows(at::QTRIAL, i);
        rows(at::Y, i) = trial + momentum * (trial - rows(at::X, i));
        // Q is linear, so Q y needs no product of its own.
        rows(at::QY, i) = qtrial + momentum * (qtrial - rows(at::QX, i));
        rows(at::X, i) = trial;
        rows(at::QX, i) = qtrial;
    }
    // A step that met no measurable curvature says nothing about a longer one.
    if (sums[CURVATURE] > rounding) kept.lipschitz *= state[at::SHRINK];
    kept.accepted += 1.0;
}

// What one sweep of the dual search sums. S0, S1 and S2 are over the assets inside their bounds.
// Without a target, the first three are enough.
enum { TOTAL, GROSS, S0, FOR_BUDGET, REACHED = FOR_BUDGET, SCALE, S1, S2, FOR_TARGET };

// Sets TRIAL for the multiplier `nu`, and returns the `lam` that spends the budget.
template <int SWEPT>
__device__ inline double meet_budget(
    double budget, const Rows& rows, double lam, double nu, Kept& kept, double (&sums)[SWEPT]
) {
    Search search;
    for (int step = 0; step < at::SEARCH_STEPS; ++step) {
#pragma unroll
        for (int k = 0; k < SWEPT; ++k) sums[k] = 0.0;
        FOR_OWN_ASSETS(i, rows) {
            const double mean = rows(at::MEAN, i), ease = rows(at::EASE, i);
            const double lower = rows(at::LOWER, i), upper = rows(at::UPPER, i);
            const double price = SWEPT == FOR_TARGET ? lam + nu * mean : lam;
            const double moved = rows(at::POINT, i) + price * ease;
            // Not fmin and fmax, which would hide an overflow's NaN from the host.
            const bool is_low = moved <= lower, is_high = moved >= upper;
            const double weight = is_low ? lower : is_high ? upper : moved;
            const double free_ease = is_low || is_high ? 0.0 : ease;
            rows(at::TRIAL, i) = weight;
            sums[TOTAL] += weight;
            sums[GROSS] += fabs(weight);
            sums[S0] += free_ease;
            if constexpr (SWEPT == FOR_TARGET) {
                sums[REACHED] += mean * weight;
                sums[SCALE] += fabs(mean) * fabs(weight);
                sums[S1] += free_ease * mean;
                sums[S2] += free_ease * mean * mean;
            }
        }
        block_sums(sums);
        kept.evaluations += 1.0;
        const double excess = sums[TOTAL] - budget;
        if (!(fabs(excess) > at::SEARCH_TOLERANCE * sums[GROSS])) break;
        const double after = search.next(lam, excess, sums[S0], kept.steepest_budget);
        if (after == lam) break;
        lam = after;
    }
    return lam;
}

// Steps from Y to POINT, then sets TRIAL = clip(POINT + (lam + nu MEAN) / METRIC), with nu >= 0
// the least that meets the target.
__device__ inline void step_and_project(const double* state, const Rows& rows, Kept& kept) {
    const double length = 1.0 / kept.lipschitz;
    FOR_OWN_ASSETS(i, rows) {
        const double y = rows(at::Y, i), risk = rows(at::QY, i) + rows(at::RIDGE, i) * y;
        rows(at::POINT, i) = y - (2.0 * risk + rows(at::LINEAR, i)) * rows(at::EASE, i) * length;
    }

    const double budget = state[at::BUDGET], target = state[at::TARGET];
    double lam = kept.budget_price * length, nu = kept.target_price * length;
    if (state[at::HAS_TARGET] == 0.0) {
        double sums[FOR_BUDGET];
        kept.budget_price = meet_budget(budget, rows, lam, 0.0, kept, sums) * kept.lipschitz;
        return;
    }
    double sums[FOR_TARGET];
    Search search;
    for (int step = 0; step < at::SEARCH_STEPS; ++step) {
        lam = meet_budget(budget, rows, lam, nu, kept, sums);
        const double excess = sums[REACHED] - target;
        if (nu == 0.0 && excess >= 0.0) break;
        if (!(fabs(excess) > at::SEARCH_TOLERANCE * (sums[SCALE] + fabs(target)))) break;
        const double tilt = sums[S0] > 0.0 ? sums[S1] / sums[S0] : 0.0;
        double slope = sums[S2] - sums[S1] * tilt;
        if (!(slope > at::SEARCH_TOLERANCE * sums[S2])) slope = 0.0;
        const double after = fmax(search.next(nu, excess, slope, kept.steepest_target), 0.0);
        if (after == nu) break;
        lam -= tilt * (after - nu);
        nu = after;
    }
    kept.budget_price = lam * kept.lipschitz;
    kept.target_price = nu * kept.lipschitz;
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) advance(double* state, int size) {
    const Rows rows = {state + at::SCALARS, size};
    Kept kept = {
        state[at::LIPSCHITZ], state[at::THETA], state[at::BUDGET_PRICE],
        state[at::TARGET_PRICE], state[at::ACCEPTED], state[at::EVALUATIONS],
        state[at::STEEPEST_BUDGET], state[at::STEEPEST_TARGET],
    };
    if (state[at::STARTING] != 0.0) {
        prepare(rows, kept);
    } else {
        judge_trial(state, rows, kept);
    }
    step_and_project(state, rows, kept);
    // Barriers lie between every thread's reads of these and this write.
    if (threadIdx.x == 0) {
        state[at::STARTING] = 0.0;
        state[at::LIPSCHITZ] = kept.lipschitz;
        state[at::THETA] = kept.theta;
        state[at::BUDGET_PRICE] = kept.budget_price;
        state[at::TARGET_PRICE] = kept.target_price;
        state[at::ACCEPTED] = kept.accepted;
        state[at::EVALUATIONS] = kept.evaluations;
        state[at::STEEPEST_BUDGET] = kept.steepest_budget;
        state[at::STEEPEST_TARGET] = kept.steepest_target;
    }
}
