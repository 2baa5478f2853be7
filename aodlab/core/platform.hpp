// Everything that the core asks of the operating system. A port to another system changes this file alone.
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
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>

namespace aod {

constexpr const char* spectrum_driver = "libspcm_linux.so";
constexpr const char* cuda_driver = "libcuda.so.1";

// Seconds on the clock of Python's time.monotonic.
inline double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

inline void sleep_for(double seconds) { std::this_thread::sleep_for(std::chrono::duration<double>(seconds)); }

// Tells the processor that this thread is only waiting.
inline void spin_pause() {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
}

// Leaves signals to Python's threads, and returns the id by which Python pins and prioritises this one.
inline int enter_thread([[maybe_unused]] const char* name) {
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

inline int current_core() {
#ifdef __linux__
    return sched_getcpu();
#else
    return -1;
#endif
}

// Moves this thread off a core if it is on it and may run elsewhere, and leaves its pinning as it was.
inline void leave_core([[maybe_unused]] int core) {
#ifdef __linux__
    const bool on_it = core >= 0 && core < CPU_SETSIZE && core == current_core();
    cpu_set_t allowed;
    if (!on_it || sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
    cpu_set_t others = allowed;
    CPU_CLR(core, &others);
    const bool moved = CPU_COUNT(&others) > 0 && sched_setaffinity(0, sizeof others, &others) == 0;
    if (moved) sched_setaffinity(0, sizeof allowed, &allowed);
#endif
}

using Memory = std::unique_ptr<void, decltype(&std::free)>;

// Page-aligned, and touched now so that the loop takes no page fault.
inline Memory allocate_zeroed(size_t bytes) {
    constexpr size_t page = 4096;
    const size_t size = (bytes + page - 1) / page * page;
    Memory memory(std::aligned_alloc(page, size), std::free);
    if (!memory) throw std::bad_alloc();
    std::memset(memory.get(), 0, size);
    return memory;
}

// Lets one thread sleep until another rings, with no lock on either side.
class WakeupEvent {
public:
    WakeupEvent() {
        if (pipe(ends_) != 0) throw std::runtime_error("no file descriptor is left");
        for (const int end : ends_) fcntl(end, F_SETFD, FD_CLOEXEC);
    }
    WakeupEvent(const WakeupEvent&) = delete;
    ~WakeupEvent() {
        for (const int end : ends_) close(end);
    }

    void notify() {
        const bool already_rung = rung_.exchange(true);
        if (!already_rung && write(ends_[1], "", 1) != 1) rung_ = false;
    }

    // For a tenth of a second at most, rounded up to a millisecond.
    void wait_for(double seconds) {
        pollfd listener{ends_[0], POLLIN, 0};
        const int milliseconds = int(std::min(seconds, 0.1) * 1e3) + 1;
        char byte;
        if (poll(&listener, 1, milliseconds) > 0 && read(ends_[0], &byte, 1) == 1) rung_ = false;
    }

private:
    int ends_[2];
    std::atomic<bool> rung_{false};
};

// A driver found at run time, so that building aodlab needs none. It stays loaded for good, as drivers expect.
class Library {
public:
    explicit Library(const char* name) : name_(name), handle_(dlopen(name, RTLD_NOW)) {
        if (!handle_) throw std::runtime_error(name_ + " could not be loaded: " + dlerror());
    }

    template <class Function>
    Function* find(const char* symbol) const {
        void* found = dlsym(handle_, symbol);
        if (!found) throw std::runtime_error(name_ + " has no function " + symbol);
        return reinterpret_cast<Function*>(found);
    }

private:
    std::string name_;
    void* handle_;
};

}  // namespace aod
