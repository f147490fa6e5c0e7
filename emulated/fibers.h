// Runs a launch on one CPU thread. Each CUDA thread is a fiber that runs to its next barrier or
// shuffle, then hands over to the next. Every other launch takes the blocks backwards, so that a
// block which depends on another gives an answer that tests can tell from the right one.

#include "entry.h"

enum { MOST_THREADS = 1024, STACK_BYTES = 32768 + 320 };  // staggered, to spread over the cache
enum Wait { SHUFFLE = 1, BARRIER, END };
alignas(64) static char stacks[MOST_THREADS][STACK_BYTES];
static void run_fiber();

#ifdef __x86_64__
// swapcontext makes a system call, which would take nearly all of the time.
typedef void* Context;
__attribute__((naked, noinline, noipa)) static void jump(Context* from, Context* to) {
    asm("push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15; mov %rsp, (%rdi);"
        "mov (%rsi), %rsp; pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");
}
static void prepare(Context* context, char* stack) {
    void** top = (void**)(stack + STACK_BYTES) - 2;
    *top = (void*)run_fiber;
    *context = top - 6;
}
#else
#include <ucontext.h>
typedef ucontext_t Context;
static void jump(Context* from, Context* to) { swapcontext(from, to); }
static void prepare(Context* context, char* stack) {
    getcontext(context);
    context->uc_stack = {stack, 0, STACK_BYTES};
    makecontext(context, run_fiber, 0);
}
#endif

static Context host, fibers[MOST_THREADS];
static void** arguments;
static const char* fault;
static unsigned blocks_done;
static bool backwards;
static Wait warp_waits_for, block_waits_for;

static void fail(const char* why) {
    fault = why;
    jump(&fibers[threadIdx.x], &host);
}

static inline void hand_over(Wait wait) {
    unsigned me = threadIdx.x, next = me + 1;
    if (me % 32 == 0) warp_waits_for = wait;
    if (wait != warp_waits_for) fail("the lanes of a warp diverge at a shuffle or a barrier");
    if (wait == SHUFFLE) {
        if (next % 32 == 0) next -= 32;
    } else {
        if (me == 0) block_waits_for = wait;
        if (wait != block_waits_for) fail("some threads skip a barrier");
        if (next == blockDim.x) {
            next = 0;
            if (wait == END && ++blocks_done == gridDim.x) jump(&fibers[me], &host);
            blockIdx.x = backwards ? gridDim.x - 1 - blocks_done : blocks_done;
        }
    }
    threadIdx.x = next;
    jump(&fibers[me], &fibers[next]);
}

static void __syncthreads() { hand_over(BARRIER); }
static void sync_warp() { hand_over(SHUFFLE); }

static void run_fiber() {
    for (;;) {
        call(KERNEL, arguments);
        hand_over(END);
    }
}

extern "C" const char* launch(unsigned blocks, unsigned threads, void** table) {
    gridDim.x = blocks, blockDim.x = threads, arguments = table;
    fault = nullptr, blocks_done = 0, backwards = !backwards;
    threadIdx.x = 0, blockIdx.x = backwards ? blocks - 1 : 0;
    for (unsigned t = 0; t < threads; ++t) prepare(&fibers[t], stacks[t]), shuffle_turn[t] = 0;
    jump(&host, &fibers[0]);
    return fault;
}
