// The CPU synthesiser: the kernel for this processor, on one thread or several.
#pragma once

#include <string>
#include <thread>

#include "../platform.hpp"
#include "kernel.hpp"

namespace aod {

// The builds that this processor can run, fastest first.
std::vector<std::pair<std::string, const Kernel*>> usable_kernels();

// Threads claim stretches of a block, each with both axes. The model is then computed once, no thread waits to
// interleave, and a helper that the system has put aside simply claims nothing.
class CpuSynthesiser final : public Synthesiser {
public:
    CpuSynthesiser(const Kernel& kernel, const BankPlan& plan, int threads);
    ~CpuSynthesiser() override;
    SampleStats render(const Batch& batch, int16_t* block) override;
    bool prefers_multiple_blocks() const override { return true; }
    std::vector<int> thread_ids() const;

private:
    struct alignas(64) Worker {
        Memory workspace{nullptr, std::free};
        SampleStats levels;
        std::atomic<int> id{0};
        std::unique_ptr<std::thread> thread;
    };
    int edge(int stretch) const;
    void help(Worker& worker);
    void work(Worker& worker);
    void dismiss();

    const Kernel& kernel_;
    const BankPlan plan_;
    const int process_ = process_id();
    std::vector<Worker> workers_;
    const Batch* batch_ = nullptr;
    int16_t* block_ = nullptr;
    int begin_ = 0;
    int end_ = 0;
    int rounds_ = 0;
    int short_ones_ = 0;
    int stretches_ = 0;
    int taken_in_front_ = 0;
    alignas(64) std::atomic<int> unclaimed_{0};  // negative dismisses the helpers
    std::atomic<int> taken_at_back_{0};
    std::atomic<int> caller_core_{-1};
    alignas(64) std::atomic<int> unfinished_{0};
};

}  // namespace aod
