// The Windows side of platform.hpp. posix.hpp describes each name. The definitions are in windows.cpp, which keeps the
// macros of <windows.h> away from the rest of the core.
#pragma once

#include <cstddef>
#include <string>

namespace aod {

constexpr const char* spectrum_driver = "spcm_win64.dll";
constexpr const char* cuda_driver = "nvcuda.dll";

void sleep_for(double seconds);

bool supports_avx2();
bool supports_avx512();

int set_up_thread(const char* name);
int process_id();
int current_core();
void leave_core(int core);

void* allocate_aligned(size_t alignment, size_t bytes);
void free_aligned(void* memory) noexcept;

class WakeupEvent {
public:
    WakeupEvent();
    WakeupEvent(const WakeupEvent&) = delete;
    ~WakeupEvent();

    void notify();
    void wait_for(double seconds);

private:
    void* event_;
};

class Library {
public:
    explicit Library(const char* name);

    template <class Function>
    Function* find(const char* symbol) const {
        return reinterpret_cast<Function*>(address_of(symbol));
    }

private:
    void* address_of(const char* symbol) const;

    std::string name_;
    void* handle_;
};

}  // namespace aod
