// The core's calls to the operating system: the clock, threads, memory, waking a thread, loading drivers, and the
// processor's features. The two headers in platform/ declare the same names, one for Linux and one for Windows. The
// Python side makes some such calls of its own, for example to pin and prioritise threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>

#ifdef _WIN32
#include "platform/windows.hpp"
#else
#include "platform/posix.hpp"
#endif

namespace aod {

// Returns the time in seconds, on the same clock as Python's time.perf_counter.
inline double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

// Tells the processor that this thread is in a busy-wait loop.
inline void spin_pause() {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
}

using Memory = std::unique_ptr<void, decltype(&std::free)>;

// Returns page-aligned memory that is filled with zeros. Writing them now saves the loop from page faults later.
inline Memory allocate_zeroed(size_t bytes) {
    constexpr size_t page = 4096;
    const size_t size = (bytes + page - 1) / page * page;
    Memory memory(allocate_aligned(page, size), free_aligned);
    if (!memory) throw std::bad_alloc();
    std::memset(memory.get(), 0, size);
    return memory;
}

}  // namespace aod
