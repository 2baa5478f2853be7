#include "cpu.hpp"

#include <algorithm>

namespace aod {

constexpr int min_chunk = 2048;       // samples
constexpr int long_chunk = 16384;     // With this many samples for each thread, a block also gets short chunks.
constexpr int chunk_alignment = 256;  // samples

// With this many tiles for each thread, chunks of two tiles still share out evenly.
constexpr int tiles_for_doubling = 6;
constexpr int spins_before_yield = 2048;
constexpr double helper_spin_time = 200e-6;  // seconds for which an idle helper spins before it sleeps

extern const Kernel baseline_kernel, avx2_kernel, avx512_kernel, wide_kernel;

std::vector<std::pair<std::string, const Kernel*>> usable_kernels() {
    std::vector<std::pair<std::string, const Kernel*>> kernels;
#ifdef AOD_WITH_AVX512
    if (supports_avx512()) kernels.emplace_back("avx512", &avx512_kernel);
#endif
#ifdef AOD_WITH_AVX2
    if (supports_avx2()) kernels.emplace_back("avx2", &avx2_kernel);
#endif
#ifdef AOD_WITH_BASELINE
    kernels.emplace_back("baseline", &baseline_kernel);
#endif
#ifdef AOD_WITH_WIDE
    kernels.emplace_back("wide", &wide_kernel);
#endif
    return kernels;
}

void Synthesiser::fetch(const int16_t* block, int values, int16_t* host) { std::copy_n(block, values, host); }

void Synthesiser::store(const int16_t* host, int values, int16_t* block) { std::copy_n(host, values, block); }

CpuSynthesiser::CpuSynthesiser(const Kernel& kernel, const BankPlan& plan, int threads)
    : kernel_(kernel), plan_(plan), workers_(threads) {
    for (WorkerThread& worker : workers_) worker.workspace = allocate_zeroed(kernel.workspace_bytes);
    try {
        for (int t = 1; t < threads; t++)
            workers_[t].thread = std::make_unique<std::thread>([this, t] { run_helper(workers_[t]); });
    } catch (...) {
        stop_helpers();
        throw;
    }
}

CpuSynthesiser::~CpuSynthesiser() { stop_helpers(); }

void CpuSynthesiser::stop_helpers() {
    unclaimed_ = -1;
    unclaimed_.notify_all();
    // A forked child has no helper threads to join, because they stayed with the parent.
    const bool forked = process_id() != owner_process_;
    for (WorkerThread& worker : workers_) {
        if (forked) static_cast<void>(worker.thread.release());
        if (worker.thread) worker.thread->join();
    }
}

std::vector<int> CpuSynthesiser::thread_ids() const {
    std::vector<int> ids;
    for (size_t t = 1; t < workers_.size(); t++) {
        while (!workers_[t].id) std::this_thread::yield();
        ids.push_back(workers_[t].id);
    }
    return ids;
}

SampleStats CpuSynthesiser::render(const Batch& batch, int16_t* block) {
    const Span& last = batch.spans[batch.count - 1];
    const int begin = batch.spans[0].first;
    const int end = last.first + last.count;
    const int count = end - begin;
    const int threads = int(workers_.size());
    if (threads == 1 || count < 2 * min_chunk)
        return kernel_.render(workers_[0].workspace.get(), plan_, batch, begin, end, block);

    const int tile = tile_hops * std::max(plan_.hop, max_hop / 2);
    batch_ = &batch;
    block_ = block;
    begin_ = begin;
    end_ = end;
    const int max_chunk = count >= threads * tiles_for_doubling * tile ? 2 * tile : tile;
    chunks_per_thread_ = (count + threads * max_chunk - 1) / (threads * max_chunk);
    short_chunks_ = count >= threads * long_chunk ? threads : 0;
    chunks_ = std::min(chunks_per_thread_ * threads, count / min_chunk) + short_chunks_;
    for (WorkerThread& worker : workers_) worker.stats = {};
    caller_core_.store(current_core(), std::memory_order_relaxed);
    claimed_from_front_ = 0;
    claimed_from_back_.store(0, std::memory_order_relaxed);
    unfinished_.store(chunks_, std::memory_order_relaxed);
    unclaimed_ = chunks_;
    unclaimed_.notify_all();
    render_chunks(workers_[0]);
    for (int spins = 1; unfinished_.load(std::memory_order_acquire); spins++) {
        spin_pause();
        // A helper may be waiting for this very core.
        if (spins % spins_before_yield == 0) std::this_thread::yield();
    }
    SampleStats stats;
    for (const WorkerThread& worker : workers_) stats += worker.stats;
    return stats;
}

// Returns the first sample of a chunk.
//
// Long chunks are the cheapest. Where the threads meet there are a few short ones, of a third of the length, which let
// a fast core take over work from a slow one. The boundaries do not depend on which thread claims which chunk, so
// neither does the output.
int CpuSynthesiser::chunk_start(int chunk) const {
    if (chunk == chunks_) return end_;
    const auto thirds_before = [&](int n) { return 3 * n - 2 * std::clamp(n - chunks_per_thread_, 0, short_chunks_); };
    return begin_ + int(int64_t(end_ - begin_) * thirds_before(chunk) / thirds_before(chunks_)) / chunk_alignment *
                        chunk_alignment;
}

// Claims and renders chunks until none is left.
//
// The calling thread works from the front of the block and the helpers from the back, so that each core tends to write
// the memory that it wrote last time.
void CpuSynthesiser::render_chunks(WorkerThread& worker) {
    const bool is_caller = &worker == workers_.data();
    for (int remaining = unclaimed_.load(); remaining > 0;) {
        if (!unclaimed_.compare_exchange_weak(remaining, remaining - 1)) continue;
        const int chunk = is_caller ? claimed_from_front_++ : chunks_ - ++claimed_from_back_;
        worker.stats +=
            kernel_.render(worker.workspace.get(), plan_, *batch_, chunk_start(chunk), chunk_start(chunk + 1), block_);
        unfinished_.fetch_sub(1, std::memory_order_release);
        remaining = unclaimed_.load();
    }
}

void CpuSynthesiser::run_helper(WorkerThread& worker) {
    worker.id = set_up_thread("aodlab-helper");
    while (unclaimed_.load() >= 0) {
        // The scheduler tends to wake a thread on the core that woke it, and can take 100 ms to separate the two.
        leave_core(caller_core_.load(std::memory_order_relaxed));
        render_chunks(worker);
        // Waking up takes longer than a small block lasts, so a helper sleeps only once the stream has gone quiet.
        const double spin_deadline = now() + helper_spin_time;
        while (!unclaimed_.load(std::memory_order_relaxed) && now() < spin_deadline) spin_pause();
        unclaimed_.wait(0);
    }
}

}  // namespace aod
