// A stand-in for libcuda.so.1 that runs aodlab's unchanged kernel source on the CPU, with one fibre for each GPU
// thread.
//
// It is strict where a real GPU is: work waits in its stream until that is synchronised, and host code that
// dereferences a device address crashes.
// clang-format off
#include "fibres.hpp"
// clang-format on

#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "system.hpp"

namespace {
struct {
    unsigned x;
} threadIdx, blockIdx;
constexpr unsigned block_threads = 128;
standin::Fibre fibres[block_threads];

void __syncthreads() { fibres[threadIdx.x].yield(); }

bool votes[block_threads];
int __syncthreads_or(bool vote) {
    __syncthreads();
    votes[threadIdx.x] = vote;
    __syncthreads();
    return std::memchr(votes, true, sizeof votes) != nullptr;
}

float rsqrtf(float x) { return 1 / std::sqrt(x); }
float __saturatef(float x) { return std::fmin(std::fmax(x, 0.f), 1.f); }
}  // namespace

#define __cosf cosf
#define __global__
#define __shared__ static
#define __launch_bounds__(threads, blocks)
#include "cuda/synthesise.cu"

namespace {

// The driver's status codes.
constexpr int success = 0;
constexpr int invalid_value = 1;
constexpr int invalid_context = 201;
constexpr int launch_failed = 719;

constexpr uintptr_t kernel_handle = 1;  // what the stand-in for CuPy gives as the kernel's address
constexpr size_t page_bytes = 4096;
constexpr int uninitialised_byte = 0x7f;

// A device address is a host address with this bit set, which makes it invalid on the host.
constexpr uint64_t device_tag = uint64_t(1) << 60;

std::recursive_mutex lock;
std::map<std::string, int64_t> variables;                     // the settings and counters that tests reach by name
std::map<uint64_t, size_t> allocations;                       // the size of the device memory at each address
std::map<uint64_t, size_t> pinned;                            // the same for page-locked host memory
std::map<void*, std::vector<std::function<void()>>> streams;  // the work that waits in each
std::function<void()> kernel_call;
thread_local void* context = nullptr;
bool finished[block_threads];

// Returns whether a range of addresses lies inside one of the regions.
bool is_within(const std::map<uint64_t, size_t>& regions, uint64_t address, size_t bytes) {
    auto region = regions.upper_bound(address);
    return region != regions.begin() && address + bytes <= std::prev(region)->first + std::prev(region)->second;
}
template <class T>
T* to_host(T* device) {
    return reinterpret_cast<T*>(reinterpret_cast<uint64_t>(device) ^ device_tag);
}
char* to_host(uint64_t device) { return reinterpret_cast<char*>(device ^ device_tag); }

void run_fibre() {
    for (;;) {
        __syncthreads();
        kernel_call();
        finished[threadIdx.x] = true;
    }
}

// Runs the thread blocks one after another. Within a block, each thread in turn runs up to its next barrier.
void run_grid(unsigned blocks, std::function<void()> kernel) {
    const standin::Fibre::Scheduler scheduler;
    static unsigned started = 0;
    for (; started < block_threads; started++) {
        threadIdx.x = started;
        fibres[started].start(run_fibre);
    }
    kernel_call = kernel;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        std::memset(finished, 0, sizeof finished);
        while (!finished[0]) {
            // Alternating the order of the threads from block to block exposes a missing barrier.
            for (unsigned t = 0; t < block_threads; t++) {
                threadIdx.x = blockIdx.x % 2 ? block_threads - 1 - t : t;
                fibres[threadIdx.x].resume();
            }
            for (unsigned t = 0; t < block_threads; t++)
                if (finished[t] != finished[0]) std::abort();  // The threads did not all reach the same barrier.
        }
    }
}

}  // namespace

#define LOCK_AND_REQUIRE_CONTEXT       \
    const std::lock_guard guard(lock); \
    if (!context) return invalid_context

extern "C" {

int cuGetErrorString(int code, const char** text) {
    *text = code == launch_failed ? "unspecified launch failure" : "invalid argument";
    return success;
}
int cuCtxGetCurrent(void** current) {
    *current = context;
    return success;
}
int cuCtxSetCurrent(void* current) {
    context = current;
    return success;
}
int cuStreamCreate(void** stream, unsigned) {
    LOCK_AND_REQUIRE_CONTEXT;
    *stream = std::malloc(1);
    streams.try_emplace(*stream);
    return success;
}
int cuStreamDestroy_v2(void* stream) {
    LOCK_AND_REQUIRE_CONTEXT;
    streams.erase(stream);
    std::free(stream);
    return success;
}
int cuStreamSynchronize(void* stream) {
    LOCK_AND_REQUIRE_CONTEXT;
    for (auto& work : streams.at(stream)) work();
    streams.at(stream).clear();
    return success;
}
int cuMemAlloc_v2(uint64_t* address, size_t bytes) {
    LOCK_AND_REQUIRE_CONTEXT;
    variables["memory_calls"]++;
    void* memory = standin::allocate_aligned(page_bytes, (bytes + page_bytes - 1) / page_bytes * page_bytes);
    std::memset(memory, uninitialised_byte, bytes);
    *address = reinterpret_cast<uint64_t>(memory) | device_tag;
    allocations[*address] = bytes;
    return success;
}
int cuMemFree_v2(uint64_t address) {
    LOCK_AND_REQUIRE_CONTEXT;
    variables["memory_calls"]++;  // A real one waits for the whole GPU, and so would stall a running stream.
    if (!allocations.erase(address)) return invalid_value;
    standin::free_aligned(to_host(address));
    return success;
}
int cuMemHostRegister_v2(void* memory, size_t bytes, unsigned) {
    LOCK_AND_REQUIRE_CONTEXT;
    pinned[reinterpret_cast<uint64_t>(memory)] = bytes;
    return success;
}
int cuMemHostUnregister(void* memory) {
    LOCK_AND_REQUIRE_CONTEXT;
    variables["memory_calls"]++;
    return pinned.erase(reinterpret_cast<uint64_t>(memory)) ? success : invalid_value;
}
int cuMemHostAlloc(void** memory, size_t bytes, unsigned) {
    *memory = std::malloc(bytes);
    return cuMemHostRegister_v2(*memory, bytes, 0);
}
int cuMemFreeHost(void* memory) {
    if (cuMemHostUnregister(memory)) return invalid_value;
    standin::free_aligned(memory);
    return success;
}
int cuMemHostGetDevicePointer_v2(uint64_t* address, void* memory, unsigned) {
    *address = reinterpret_cast<uint64_t>(memory) | device_tag;
    return success;
}
int cuPointerSetAttribute(const void*, int, uint64_t) {
    variables["sync_memops"]++;
    return success;
}

int cuMemcpyHtoDAsync_v2(uint64_t to, const void* from, size_t bytes, void* stream) {
    LOCK_AND_REQUIRE_CONTEXT;
    if (!is_within(allocations, to, bytes)) return invalid_value;
    streams.at(stream).push_back([=] { std::memcpy(to_host(to), from, bytes); });
    return success;
}
int cuMemcpyDtoHAsync_v2(void* to, uint64_t from, size_t bytes, void* stream) {
    LOCK_AND_REQUIRE_CONTEXT;
    if (!is_within(allocations, from, bytes)) return invalid_value;
    if (is_within(pinned, reinterpret_cast<uint64_t>(to), bytes)) variables["pinned_copies"]++;
    streams.at(stream).push_back([=] { std::memcpy(to, to_host(from), bytes); });
    return success;
}

int cuLaunchKernel(uintptr_t kernel, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned, unsigned,
                   unsigned, void* stream, void** arguments, void**) {
    LOCK_AND_REQUIRE_CONTEXT;
    if (variables["fail_launch"]) return launch_failed;
    if (kernel != kernel_handle || threads != block_threads || !blocks) return invalid_value;
    variables["launches"]++;
    aod::LaunchArguments launch = *static_cast<aod::LaunchArguments*>(arguments[0]);
    launch.spans = to_host(launch.spans);
    launch.arena = to_host(launch.arena);
    launch.out = to_host(launch.out);
    launch.stats = to_host(launch.stats);
    launch.cells[0] = to_host(launch.cells[0]);
    launch.cells[1] = to_host(launch.cells[1]);
    launch.model.xi0 += float(variables["corrupt"]);  // This imitates a GPU that computes wrongly.
    streams.at(stream).push_back([=] { run_grid(blocks, [&] { aod::synthesise(launch); }); });
    return success;
}

void standin_reset() {
    const std::lock_guard guard(lock);
    variables.clear();
}
void standin_set(const char* name, int64_t value) {
    const std::lock_guard guard(lock);
    variables[name] = value;
}
// Returns a setting or a counter. The name "held" gives the number of resources that have not been released.
int64_t standin_get(const char* name) {
    const std::lock_guard guard(lock);
    if (std::strcmp(name, "held") == 0) return int64_t(allocations.size() + pinned.size() + streams.size());
    return variables[name];
}
}
