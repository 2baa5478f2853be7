// A stand-in for libcuda.so.1 that runs aodlab's unchanged kernel source on the CPU, a fibre for each GPU thread.
// Work waits in the stream until it is synchronised, and device addresses crash any host code that touches them.
#undef _FORTIFY_SOURCE  // it refuses to jump between stacks
#include <dlfcn.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <mutex>
#include <string>
#include <vector>

namespace {
struct {
    unsigned x;
} threadIdx, blockIdx;
constexpr unsigned block_threads = 128;
jmp_buf scheduler, fibres[block_threads];
// Unlike swapcontext, this makes no system call.
__attribute__((noinline)) void pass(jmp_buf from, jmp_buf to) {
    if (!_setjmp(from)) _longjmp(to, 1);
}
void __syncthreads() { pass(fibres[threadIdx.x], scheduler); }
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

constexpr uint64_t device_tag = uint64_t(1) << 60;
std::recursive_mutex lock;
std::map<std::string, int64_t> knob;
std::map<uint64_t, size_t> allocations, pinned;
std::map<void*, std::vector<std::function<void()>>> streams;
std::function<void()> body;
thread_local void* context = nullptr;
bool finished[block_threads];

bool within(const std::map<uint64_t, size_t>& regions, uint64_t address, size_t bytes) {
    auto region = regions.upper_bound(address);
    return region != regions.begin() && address + bytes <= std::prev(region)->first + std::prev(region)->second;
}
template <class T>
T* host(T* device) {
    return reinterpret_cast<T*>(reinterpret_cast<uint64_t>(device) ^ device_tag);
}
char* host(uint64_t device) { return reinterpret_cast<char*>(device ^ device_tag); }

void fibre() {
    for (;;) {
        __syncthreads();
        body();
        finished[threadIdx.x] = true;
    }
}

__attribute__((noinline)) void start_fibre(char* stack, size_t bytes) {
    ucontext_t fresh;
    getcontext(&fresh);
    fresh.uc_stack = {stack, 0, bytes};
    makecontext(&fresh, fibre, 0);
    if (!_setjmp(scheduler)) setcontext(&fresh);
}

void run_grid(unsigned blocks, std::function<void()> kernel) {
    static char stacks[block_threads][32768 + 320];  // the odd size spreads them over the cache
    static unsigned started = 0;
    for (; started < block_threads; started++) start_fibre(stacks[threadIdx.x = started], sizeof *stacks);
    body = kernel;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        std::memset(finished, 0, sizeof finished);
        while (!finished[0]) {
            // Alternating the order shows up a missing barrier.
            for (unsigned t = 0; t < block_threads; t++)
                pass(scheduler, fibres[threadIdx.x = blockIdx.x % 2 ? block_threads - 1 - t : t]);
            for (unsigned t = 0; t < block_threads; t++)
                if (finished[t] != finished[0]) std::abort();  // the threads did not all meet the same barrier
        }
    }
}

}  // namespace

#define ENTER                          \
    const std::lock_guard guard(lock); \
    if (!context) return 201

extern "C" {

int cuGetErrorString(int code, const char** text) {
    *text = code == 719 ? "unspecified launch failure" : "invalid argument";
    return 0;
}
int cuCtxGetCurrent(void** current) {
    *current = context;
    return 0;
}
int cuCtxSetCurrent(void* current) {
    context = current;
    return 0;
}
int cuStreamCreate(void** stream, unsigned) {
    ENTER;
    streams[*stream = std::malloc(1)];
    return 0;
}
int cuStreamDestroy_v2(void* stream) {
    ENTER;
    streams.erase(stream);
    std::free(stream);
    return 0;
}
int cuStreamSynchronize(void* stream) {
    ENTER;
    for (auto& work : streams.at(stream)) work();
    streams.at(stream).clear();
    return 0;
}
int cuMemAlloc_v2(uint64_t* address, size_t bytes) {
    ENTER;
    knob["memory_calls"]++;
    void* memory = std::memset(std::aligned_alloc(4096, (bytes + 4095) / 4096 * 4096), 0x7f, bytes);
    allocations[*address = reinterpret_cast<uint64_t>(memory) | device_tag] = bytes;
    return 0;
}
int cuMemFree_v2(uint64_t address) {
    ENTER;
    knob["memory_calls"]++;  // each waits for the whole device, and so stalls a stream beside it
    if (!allocations.erase(address)) return 1;
    std::free(host(address));
    return 0;
}
int cuMemHostRegister_v2(void* memory, size_t bytes, unsigned) {
    ENTER;
    pinned[reinterpret_cast<uint64_t>(memory)] = bytes;
    return 0;
}
int cuMemHostUnregister(void* memory) {
    ENTER;
    knob["memory_calls"]++;
    return !pinned.erase(reinterpret_cast<uint64_t>(memory));
}
int cuMemHostAlloc(void** memory, size_t bytes, unsigned) {
    return cuMemHostRegister_v2(*memory = std::malloc(bytes), bytes, 0);
}
int cuMemFreeHost(void* memory) {
    if (cuMemHostUnregister(memory)) return 1;
    std::free(memory);
    return 0;
}
int cuMemHostGetDevicePointer_v2(uint64_t* address, void* memory, unsigned) {
    *address = reinterpret_cast<uint64_t>(memory) | device_tag;
    return 0;
}
int cuPointerSetAttribute(const void*, int, uint64_t) {
    knob["sync_memops"]++;
    return 0;
}

int cuMemcpyHtoDAsync_v2(uint64_t to, const void* from, size_t bytes, void* stream) {
    ENTER;
    if (!within(allocations, to, bytes)) return 1;
    streams.at(stream).push_back([=] { std::memcpy(host(to), from, bytes); });
    return 0;
}
int cuMemcpyDtoHAsync_v2(void* to, uint64_t from, size_t bytes, void* stream) {
    ENTER;
    if (!within(allocations, from, bytes)) return 1;
    knob["pinned_copies"] += within(pinned, reinterpret_cast<uint64_t>(to), bytes);
    streams.at(stream).push_back([=] { std::memcpy(to, host(from), bytes); });
    return 0;
}

int cuLaunchKernel(uintptr_t kernel, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned, unsigned,
                   unsigned, void* stream, void** arguments, void**) {
    ENTER;
    if (knob["fail_launch"]) return 719;
    if (kernel != 1 || threads != block_threads || !blocks) return 1;
    knob["launches"]++;
    aod::Launch l = *static_cast<aod::Launch*>(arguments[0]);
    l.spans = host(l.spans);
    l.arena = host(l.arena);
    l.out = host(l.out);
    l.levels = host(l.levels);
    l.cells[0] = host(l.cells[0]);
    l.cells[1] = host(l.cells[1]);
    l.model.xi0 += float(knob["corrupt"]);
    streams.at(stream).push_back([=] { run_grid(blocks, [&] { aod::synthesise(l); }); });
    return 0;
}

void standin_reset() {
    const std::lock_guard guard(lock);
    knob.clear();
}
void standin_set(const char* name, int64_t value) {
    const std::lock_guard guard(lock);
    knob[name] = value;
}
int64_t standin_get(const char* name) {
    const std::lock_guard guard(lock);
    return std::strcmp(name, "held") ? knob[name] : int64_t(allocations.size() + pinned.size() + streams.size());
}
}
