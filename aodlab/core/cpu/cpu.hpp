// The CPU synthesiser, which runs one build of the kernel on one thread or several.
#pragma once

#include <string>
#include <thread>

#include "../platform.hpp"
#include "kernel.hpp"

namespace aod {

// Returns the builds that this processor can run, fastest first.
std::vector<std::pair<std::string, const Kernel*>> usable_kernels();

// Splits each block into chunks of time, which the calling thread and its helper threads claim one by one.
//
// A chunk includes both axes. The model is therefore computed only once, and no thread waits for another to interleave
// the channels. A helper that the operating system has descheduled simply claims nothing.
class CpuSynthesiser final : public Synthesiser {
public:
    CpuSynthesiser(const Kernel& kernel, const BankPlan& plan, int threads);
    ~CpuSynthesiser() override;
    SampleStats render(const Batch& batch, int16_t* block) override;
    bool prefers_multiple_blocks() const override { return true; }
    bool takes_scaled_runs() const override { return plan_.hop > 0; }
    // Returns the operating system's ids of the helper threads.
    std::vector<int> thread_ids() const;

private:
    struct alignas(64) WorkerThread {
        Memory workspace{nullptr, std::free};
        SampleStats stats;
        std::atomic<int> id{0};
        std::unique_ptr<std::thread> thread;
    };
    int chunk_start(int chunk) const;
    void run_helper(WorkerThread& worker);
    void render_chunks(WorkerThread& worker);
    void stop_helpers();

    const Kernel& kernel_;
    const BankPlan plan_;
    const int owner_process_ = process_id();
    std::vector<WorkerThread> workers_;  // The first is the calling thread, and the rest are helpers.

    // The block that is being rendered, and its division into chunks.
    const Batch* batch_ = nullptr;
    int16_t* block_ = nullptr;
    int begin_ = 0;
    int end_ = 0;
    int chunks_per_thread_ = 0;  // not counting the short chunks
    int short_chunks_ = 0;
    int chunks_ = 0;
    int claimed_from_front_ = 0;

    alignas(64) std::atomic<int> unclaimed_{0};  // chunks; a negative value stops the helpers
    std::atomic<int> claimed_from_back_{0};
    std::atomic<int> caller_core_{-1};
    alignas(64) std::atomic<int> unfinished_{0};  // chunks
};

}  // namespace aod
