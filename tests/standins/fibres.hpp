// Fibres for the stand-in CUDA driver. A fibre is a thread of control that runs only when it is resumed, and until it
// yields. All the fibres run the same endless function.
#pragma once

#ifdef _WIN32
#define NOMINMAX
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#else
#undef _FORTIFY_SOURCE  // The fortified longjmp refuses to jump between stacks, so this header must come first.
#include <setjmp.h>
#include <ucontext.h>
#endif

namespace standin {

class Fibre {
public:
    // The calling thread may start and resume fibres for as long as one of these exists.
    struct Scheduler {
        Scheduler();
        ~Scheduler();
    };

    // Runs `body`, which must never return, up to its first yield().
    void start(void (*body)());
    void resume();
    // Returns to the scheduler. Only the fibre itself may call it.
    void yield();

private:
#ifdef _WIN32
    static inline void* scheduler_;
    void* fibre_;
#else
    static inline jmp_buf scheduler_;
    jmp_buf state_;
    char stack_[32768 + 320];  // The odd size spreads the stacks over the cache.
#endif
};

#ifdef _WIN32

inline Fibre::Scheduler::Scheduler() { scheduler_ = ConvertThreadToFiber(nullptr); }
inline Fibre::Scheduler::~Scheduler() { ConvertFiberToThread(); }

inline void Fibre::start(void (*body)()) {
    const auto call = [](void* function) { reinterpret_cast<void (*)()>(function)(); };
    fibre_ = CreateFiber(0, call, reinterpret_cast<void*>(body));
    resume();
}

inline void Fibre::resume() { SwitchToFiber(fibre_); }
inline void Fibre::yield() { SwitchToFiber(scheduler_); }

#else

inline Fibre::Scheduler::Scheduler() = default;
inline Fibre::Scheduler::~Scheduler() = default;

__attribute__((noinline)) inline void Fibre::start(void (*body)()) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stack_, 0, sizeof stack_};
    makecontext(&context, body, 0);
    if (!_setjmp(scheduler_)) setcontext(&context);
}

// Saves the current state in `from`, and resumes `to`. Unlike swapcontext, this makes no system call.
__attribute__((noinline)) inline void switch_fibre(jmp_buf from, jmp_buf to) {
    if (!_setjmp(from)) _longjmp(to, 1);
}

inline void Fibre::resume() { switch_fibre(scheduler_, state_); }
inline void Fibre::yield() { switch_fibre(state_, scheduler_); }

#endif

}  // namespace standin
