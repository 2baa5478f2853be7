// The few things that the real-time threads need from the machine.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <utility>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <unistd.h>

namespace aod {

// Seconds on the clock of Python's time.monotonic.
inline double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

inline void relax() {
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
    cpu_set_t allowed;
    if (core < 0 || core >= CPU_SETSIZE || core != current_core() || sched_getaffinity(0, sizeof allowed, &allowed))
        return;
    cpu_set_t others = allowed;
    CPU_CLR(core, &others);
    if (CPU_COUNT(&others) && !sched_setaffinity(0, sizeof others, &others))
        sched_setaffinity(0, sizeof allowed, &allowed);
#endif
}

using Memory = std::unique_ptr<void, decltype(&std::free)>;

// Page-aligned, and touched now so that the loop takes no page fault.
inline Memory zeroed(size_t bytes) {
    const size_t size = (bytes + 4095) / 4096 * 4096;
    Memory memory(std::aligned_alloc(4096, size), std::free);
    if (!memory) throw std::bad_alloc();
    std::memset(memory.get(), 0, size);
    return memory;
}

// A lock-free queue of pointers, for one producer and one consumer.
template <class T, size_t Capacity>
class Ring {
public:
    bool push(T* item) {
        const size_t tail = tail_.load(std::memory_order_relaxed);
        if (tail - head_.load(std::memory_order_acquire) == Capacity) return false;
        items_[tail % Capacity] = item;
        tail_.store(tail + 1, std::memory_order_release);
        return true;
    }
    T* front() const {
        const size_t head = head_.load(std::memory_order_relaxed);
        return head == tail_.load(std::memory_order_acquire) ? nullptr : items_[head % Capacity];
    }
    T* pop() {
        T* item = front();
        if (item) head_.store(head_.load(std::memory_order_relaxed) + 1, std::memory_order_release);
        return item;
    }

private:
    alignas(64) std::atomic<size_t> head_{0};
    alignas(64) std::atomic<size_t> tail_{0};
    T* items_[Capacity];
};

}  // namespace aod
