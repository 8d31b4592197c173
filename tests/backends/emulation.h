// Runs CUDA kernels on the CPU. Each thread is a fiber, and a warp runs on until a barrier stops
// it, so a missing barrier shows in one order of the warps or the other.
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static

struct Dim3 { unsigned x, y, z; };
static Dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulation {

enum State { READY, SHUFFLING, AT_BARRIER, DONE };
enum Outcome { FINE, DIVERGENT_SHUFFLE, DIVERGENT_BARRIER };
constexpr int LANES = 32, THREADS = 1024, STACK_BYTES = 32768;

struct Fiber {
    jmp_buf place;
    char* stack;
    bool is_started;
    State state;
    // Two, as a lane may offer its next value before its neighbour has read this one.
    double offered[2];
    int turn;
};

static Fiber fibers[THREADS];
static jmp_buf scheduler;
static void (*kernel)(void**);
static void** arguments;

// Not swapcontext, which makes a system call each time.
static __attribute__((noinline)) void pause_as(State state) {
    Fiber& self = fibers[threadIdx.x];
    self.state = state;
    if (!_setjmp(self.place)) _longjmp(scheduler, 1);
}

static void live() {
    for (;;) {
        kernel(arguments);
        pause_as(DONE);
    }
}

static __attribute__((noinline)) void resume(int thread) {
    Fiber& fiber = fibers[thread];
    threadIdx = {unsigned(thread), 0, 0};
    if (_setjmp(scheduler)) return;
    if (fiber.is_started) _longjmp(fiber.place, 1);
    static ucontext_t context;
    if (!fiber.stack) fiber.stack = static_cast<char*>(malloc(STACK_BYTES));
    getcontext(&context);
    context.uc_stack = {fiber.stack, 0, STACK_BYTES};
    makecontext(&context, live, 0);
    fiber.is_started = true;
    setcontext(&context);
}

static int count_in(State state, int first, int count) {
    int found = 0;
    for (int thread = first; thread < first + count; ++thread) found += fibers[thread].state == state;
    return found;
}

static Outcome run_block(bool backward) {
    const int threads = blockDim.x;
    for (int thread = 0; thread < threads; ++thread) fibers[thread].turn = 0;
    for (;;) {
        for (int step = 0; step < threads; step += LANES) {
            const int first = backward ? threads - LANES - step : step;
            int shuffling;
            do {
                for (int lane = 0; lane < LANES; ++lane) {
                    resume(first + (backward ? LANES - 1 - lane : lane));
                }
                shuffling = count_in(SHUFFLING, first, LANES);
            } while (shuffling == LANES);
            if (shuffling) return DIVERGENT_SHUFFLE;
        }
        const int waiting = count_in(AT_BARRIER, 0, threads);
        if (waiting < threads) return waiting ? DIVERGENT_BARRIER : FINE;
    }
}

// `shape` is the grid's width and height, the threads in a block, and whether to run backward.
static int launch(void (*body)(void**), const unsigned* shape, void** values) {
    kernel = body;
    arguments = values;
    gridDim = {shape[0], shape[1], 1};
    blockDim = {shape[2], 1, 1};
    const unsigned blocks = shape[0] * shape[1];
    for (unsigned step = 0; step < blocks; ++step) {
        const unsigned block = shape[3] ? blocks - 1 - step : step;
        blockIdx = {block % shape[0], block / shape[0], 0};
        if (const Outcome fault = run_block(shape[3])) {
            for (Fiber& fiber : fibers) fiber.is_started = false;
            return fault;
        }
    }
    return FINE;
}

}  // namespace emulation

inline void __syncthreads() { emulation::pause_as(emulation::AT_BARRIER); }

// Only the full mask is emulated.
inline double __shfl_down_sync(unsigned mask, double value, unsigned offset) {
    using namespace emulation;
    if (mask != 0xffffffffu) abort();
    const unsigned thread = threadIdx.x;
    const int turn = fibers[thread].turn ^= 1;
    fibers[thread].offered[turn] = value;
    pause_as(SHUFFLING);
    return thread % LANES + offset < LANES ? fibers[thread + offset].offered[turn] : value;
}

inline double __shfl_xor_sync(unsigned mask, double value, unsigned lanes) {
    using namespace emulation;
    if (mask != 0xffffffffu || lanes >= LANES) abort();
    const unsigned thread = threadIdx.x;
    const int turn = fibers[thread].turn ^= 1;
    fibers[thread].offered[turn] = value;
    pause_as(SHUFFLING);
    return fibers[thread ^ lanes].offered[turn];
}
