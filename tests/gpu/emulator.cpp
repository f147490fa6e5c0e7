// Runs the CUDA source on the CPU: one thread per CUDA thread, and the blocks in turn.
//
// It serves launches from standard input. Each array gets a heap block of its exact size, so that
// AddressSanitizer sees any overrun, and each argument's type must be the one that the kernel declares.
// KERNEL_SOURCE names the source, and INSTANCES lists ENTRY(...) for each kernel to offer.

#include <barrier>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <iostream>
#include <map>
#include <string>
#include <thread>
#include <type_traits>
#include <vector>

using std::copysign, std::fabs, std::log1p, std::sqrt;

struct Dim { unsigned x; };
static thread_local Dim threadIdx, blockIdx;
static Dim gridDim;
static std::barrier<>* block_barrier;
static void __syncthreads() { block_barrier->arrive_and_wait(); }
#define __global__
#define __device__
#define __shared__ static

#include KERNEL_SOURCE

struct Argument { std::string type; size_t bytes; char* data; };
using Arguments = std::vector<Argument>;

static void refuse(const std::string& why) { std::cerr << why << "\n"; std::exit(3); }

template <class P> P as(const Argument& given) {
    using Element = std::remove_cv_t<std::remove_pointer_t<P>>;
    std::string declared = (std::is_floating_point_v<Element> ? "f" : "i") + std::to_string(sizeof(Element));
    if (std::is_pointer_v<P>) declared += "*";
    if (declared != given.type) refuse("expected " + declared + ", got " + given.type);
    if constexpr (std::is_pointer_v<P>) return reinterpret_cast<P>(given.data);
    else return *reinterpret_cast<P*>(given.data);
}

template <class... P> std::function<void(const Arguments&)> entry(void (*kernel)(P...)) {
    return [kernel](const Arguments& given) {
        if (given.size() != sizeof...(P)) refuse("wrong number of arguments");
        [&]<size_t... k>(std::index_sequence<k...>) { kernel(as<P>(given[k])...); }(std::index_sequence_for<P...>{});
    };
}

#define ENTRY(...) {#__VA_ARGS__, entry(__VA_ARGS__)},

int main() {
    std::map<std::string, std::function<void(const Arguments&)>> kernels = {INSTANCES};
    std::string name;
    while (std::getline(std::cin, name)) {
        unsigned threads, count;
        std::cin >> gridDim.x >> threads >> count;
        Arguments given(count);
        for (auto& argument : given) {
            std::cin >> argument.type >> argument.bytes;
            std::cin.get();
            std::cin.read(argument.data = new char[argument.bytes], argument.bytes);
        }
        std::barrier<> barrier(threads);
        block_barrier = &barrier;
        {
            std::vector<std::jthread> running;
            for (unsigned t = 0; t < threads; ++t)
                running.emplace_back([&, t] {
                    for (threadIdx.x = t, blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
                        kernels.at(name)(given);
                        __syncthreads();  // the next block reuses the shared memory
                    }
                });
        }
        for (auto& argument : given) {
            std::cout.write(argument.data, argument.bytes);
            delete[] argument.data;
        }
        std::cout.flush();
    }
}
