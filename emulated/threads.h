// Runs launches for the sanitizers: a thread for each CUDA thread, and the blocks in turn.
//
// The size of a block is the program's argument. The threads serve every launch, as starting them
// takes far longer than a kernel does. A launch comes on standard input, and its arguments go back on
// standard output. Each array gets a heap block of its exact size, so that any overrun is seen.

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "entry.h"

static pthread_barrier_t launch_barrier, block_barrier, warp_barriers[32];
static void* table[64];

static void __syncthreads() { pthread_barrier_wait(&block_barrier); }
static void sync_warp() { pthread_barrier_wait(&warp_barriers[threadIdx.x / 32]); }
static void fail(const char* why) { fputs(why, stderr), _Exit(3); }

static void* run_thread(void* number) {
    threadIdx.x = (unsigned long)number;
    for (;;) {
        pthread_barrier_wait(&launch_barrier);
        for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
            call(KERNEL, table);
            __syncthreads();  // the next block reuses the shared memory
        }
        pthread_barrier_wait(&launch_barrier);
    }
}

static long next_number() {
    long number;
    if (fread(&number, sizeof number, 1, stdin) != 1) fail("the launch is cut short");
    return number;
}

static void serve_launch() {
    gridDim.x = next_number();
    long count = next_number(), sizes[64];
    void* blocks[64];
    for (long k = 0; k < count; ++k) {
        bool is_array = next_number();
        blocks[k] = malloc(sizes[k] = next_number());
        if (long(fread(blocks[k], 1, sizes[k], stdin)) != sizes[k]) fail("the launch is cut short");
        table[k] = is_array ? &blocks[k] : blocks[k];
    }
    pthread_barrier_wait(&launch_barrier);  // the threads begin
    pthread_barrier_wait(&launch_barrier);  // and have ended
    for (long k = 0; k < count; ++k) fwrite(blocks[k], 1, sizes[k], stdout), free(blocks[k]);
    fflush(stdout);
}

int main(int, char** words) {
    blockDim.x = atoi(words[1]);
    pthread_t thread;
    pthread_attr_t small_stack;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, 1 << 18);
    pthread_barrier_init(&launch_barrier, nullptr, blockDim.x + 1);
    pthread_barrier_init(&block_barrier, nullptr, blockDim.x);
    for (auto& barrier : warp_barriers) pthread_barrier_init(&barrier, nullptr, 32);
    for (long t = 0; t < blockDim.x; ++t) pthread_create(&thread, &small_stack, run_thread, (void*)t);
    for (;;) serve_launch();
}
