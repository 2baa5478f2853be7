#include "windows.hpp"

#define NOMINMAX
#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <windows.h>
// This defines macros that would break the header above.
#include <cpuid.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <stdexcept>

namespace aod {
namespace {

// A timer that expires once. Windows rounds an ordinary sleep up to its next tick, which may be 15.6 ms away, whereas
// a high-resolution timer is late by about half a millisecond at most.
class Timer {
public:
    explicit Timer(double seconds) {
        constexpr double units_per_second = 1e7;
        handle_ = CreateWaitableTimerExW(nullptr, nullptr, CREATE_WAITABLE_TIMER_HIGH_RESOLUTION, TIMER_ALL_ACCESS);
        // Versions of Windows from before 2018 have only the ordinary kind.
        if (!handle_) handle_ = CreateWaitableTimerExW(nullptr, nullptr, 0, TIMER_ALL_ACCESS);
        if (!handle_) throw std::runtime_error("Windows could not create a timer");
        LARGE_INTEGER due;
        due.QuadPart = -LONGLONG(std::ceil(std::max(seconds, 0.) * units_per_second));  // Negative means "from now".
        SetWaitableTimer(handle_, &due, 0, nullptr, nullptr, FALSE);
    }
    Timer(const Timer&) = delete;
    ~Timer() { CloseHandle(handle_); }

    HANDLE handle() const { return handle_; }

private:
    HANDLE handle_;
};

// Names this thread for debuggers and profilers. The function is looked up, because older versions of Windows lack it.
void name_thread(const char* name) {
    using SetDescription = HRESULT WINAPI(HANDLE, const wchar_t*);
    const FARPROC address = GetProcAddress(GetModuleHandleW(L"kernelbase.dll"), "SetThreadDescription");
    if (!address) return;
    const std::wstring wide_name(name, name + std::strlen(name));
    reinterpret_cast<SetDescription*>(reinterpret_cast<void*>(address))(GetCurrentThread(), wide_name.c_str());
}

// What the processor can do, as bit masks. Zig's __builtin_cpu_supports finds nothing on Windows, so this asks CPUID.
struct CpuFeatures {
    uint32_t basic = 0;            // ECX of leaf 1
    uint32_t extended = 0;         // EBX of leaf 7
    uint32_t saved_registers = 0;  // XCR0: the registers that the system keeps when it switches threads

    CpuFeatures() {
        uint32_t unused[3];
        __get_cpuid(1, &unused[0], &unused[1], &basic, &unused[2]);
        __get_cpuid_count(7, 0, &unused[0], &extended, &unused[1], &unused[2]);
        if (basic & bit_OSXSAVE) asm volatile("xgetbv" : "=a"(saved_registers) : "c"(0) : "edx");
    }
};

const CpuFeatures cpu;

bool has_all(uint32_t bits, uint32_t wanted) { return (bits & wanted) == wanted; }

}  // namespace

bool supports_avx2() {
    constexpr uint32_t ymm_registers = 0x6;
    return has_all(cpu.basic, bit_AVX | bit_FMA) && has_all(cpu.extended, bit_AVX2) &&
           has_all(cpu.saved_registers, ymm_registers);
}

bool supports_avx512() {
    constexpr uint32_t zmm_and_mask_registers = 0xe0;
    return supports_avx2() && has_all(cpu.extended, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) &&
           has_all(cpu.saved_registers, zmm_and_mask_registers);
}

void sleep_for(double seconds) { WaitForSingleObject(Timer(seconds).handle(), INFINITE); }

// Windows handles Ctrl-C on a thread of its own, so there are no signals to block.
int set_up_thread(const char* name) {
    name_thread(name);
    return int(GetCurrentThreadId());
}

int process_id() { return int(GetCurrentProcessId()); }

// Windows divides the cores into groups of up to 64. This is the core's number within its group.
int current_core() { return int(GetCurrentProcessorNumber()); }

void leave_core(int core) {
    const HANDLE thread = GetCurrentThread();
    GROUP_AFFINITY allowed;
    if (core != current_core() || !GetThreadGroupAffinity(thread, &allowed)) return;
    GROUP_AFFINITY others = allowed;
    others.Mask &= ~(KAFFINITY(1) << core);
    const bool moved = others.Mask != 0 && SetThreadGroupAffinity(thread, &others, nullptr);
    if (moved) SetThreadGroupAffinity(thread, &allowed, nullptr);
}

void* allocate_aligned(size_t alignment, size_t bytes) { return _aligned_malloc(bytes, alignment); }

void free_aligned(void* memory) noexcept { _aligned_free(memory); }

// The event resets itself when it ends a wait.
WakeupEvent::WakeupEvent() : event_(CreateEventW(nullptr, FALSE, FALSE, nullptr)) {
    if (!event_) throw std::runtime_error("Windows could not create an event");
}

WakeupEvent::~WakeupEvent() { CloseHandle(event_); }

void WakeupEvent::notify() { SetEvent(event_); }

void WakeupEvent::wait_for(double seconds) {
    constexpr double max_wait = 0.1;  // In seconds.
    const Timer timer(std::min(seconds, max_wait));
    const HANDLE either[] = {event_, timer.handle()};
    WaitForMultipleObjects(std::size(either), either, FALSE, INFINITE);
}

// This looks in the same folders as Python's ctypes, so the core and the vendor's package get the same driver. The
// current folder is not among them.
Library::Library(const char* name)
    : name_(name), handle_(LoadLibraryExA(name, nullptr, LOAD_LIBRARY_SEARCH_DEFAULT_DIRS)) {
    if (handle_) return;
    const DWORD error = GetLastError();
    throw std::runtime_error(name_ + " could not be loaded: Windows error " + std::to_string(error));
}

void* Library::address_of(const char* symbol) const {
    const FARPROC address = GetProcAddress(static_cast<HMODULE>(handle_), symbol);
    if (!address) throw std::runtime_error(name_ + " has no function " + symbol);
    return reinterpret_cast<void*>(address);
}

}  // namespace aod
