// The Linux side of platform.hpp.
#pragma once

#include <dlfcn.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdlib>
#include <stdexcept>
#include <string>
#include <thread>

namespace aod {

constexpr const char* spectrum_driver = "libspcm_linux.so";
constexpr const char* cuda_driver = "libcuda.so.1";

inline void sleep_for(double seconds) { std::this_thread::sleep_for(std::chrono::duration<double>(seconds)); }

#if defined(__x86_64__)
// These return whether this computer can run the kernel's build for that instruction set.
inline bool supports_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
inline bool supports_avx512() {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
}
#endif

// Sets up a new thread: names it, and blocks all signals so that they go to Python's threads. Returns the id by which
// Python pins and prioritises the thread, or -1 on a system other than Linux.
inline int set_up_thread([[maybe_unused]] const char* name) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, nullptr);
#ifdef __linux__
    pthread_setname_np(pthread_self(), name);
    return gettid();
#else
    return -1;
#endif
}

inline int process_id() { return getpid(); }

// Returns the processor core on which this thread is running, or -1 if that is not known.
inline int current_core() {
#ifdef __linux__
    return sched_getcpu();
#else
    return -1;
#endif
}

// Moves this thread to another core, if it is on the given one and is allowed to run elsewhere. Afterwards the thread
// is allowed the same cores as before.
inline void leave_core([[maybe_unused]] int core) {
#ifdef __linux__
    const bool is_on_core = core >= 0 && core < CPU_SETSIZE && core == current_core();
    cpu_set_t allowed;
    if (!is_on_core || sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
    cpu_set_t others = allowed;
    CPU_CLR(core, &others);
    const bool moved = CPU_COUNT(&others) > 0 && sched_setaffinity(0, sizeof others, &others) == 0;
    if (moved) sched_setaffinity(0, sizeof allowed, &allowed);
#endif
}

// Returns uninitialised memory, which free_aligned() frees, or null. The size must be a multiple of the alignment.
inline void* allocate_aligned(size_t alignment, size_t bytes) { return std::aligned_alloc(alignment, bytes); }
inline void free_aligned(void* memory) noexcept { std::free(memory); }

// Lets one thread sleep until another notifies it. It uses a pipe, so that neither thread takes a lock.
class WakeupEvent {
public:
    WakeupEvent() {
        if (pipe(pipe_ends_) != 0) throw std::runtime_error("no file descriptor is left");
        for (const int end : pipe_ends_) fcntl(end, F_SETFD, FD_CLOEXEC);
    }
    WakeupEvent(const WakeupEvent&) = delete;
    ~WakeupEvent() {
        for (const int end : pipe_ends_) close(end);
    }

    // Ends the present wait, or else the next one.
    void notify() {
        const bool already_notified = notified_.exchange(true);
        if (!already_notified && write(pipe_ends_[1], "", 1) != 1) notified_ = false;
    }

    // Sleeps until it is notified or the time is up. The time is limited to max_wait, and rounded up to a millisecond.
    void wait_for(double seconds) {
        constexpr double max_wait = 0.1;  // In seconds.
        pollfd read_end{pipe_ends_[0], POLLIN, 0};
        const int milliseconds = int(std::min(seconds, max_wait) * 1e3) + 1;
        char byte;
        if (poll(&read_end, 1, milliseconds) > 0 && read(pipe_ends_[0], &byte, 1) == 1) notified_ = false;
    }

private:
    int pipe_ends_[2];
    std::atomic<bool> notified_{false};
};

// A driver's shared library. It is loaded at run time, so that aodlab can be built without it, and it is never
// unloaded, because drivers do not expect that.
class Library {
public:
    explicit Library(const char* name) : name_(name), handle_(dlopen(name, RTLD_NOW)) {
        if (!handle_) throw std::runtime_error(name_ + " could not be loaded: " + dlerror());
    }

    // Returns the library's function of that name, or throws if it has none.
    template <class Function>
    Function* find(const char* symbol) const {
        void* address = dlsym(handle_, symbol);
        if (!address) throw std::runtime_error(name_ + " has no function " + symbol);
        return reinterpret_cast<Function*>(address);
    }

private:
    std::string name_;
    void* handle_;
};

}  // namespace aod
