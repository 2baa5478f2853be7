#include "cpu.hpp"

#include <algorithm>

namespace aod {

// In samples.
constexpr int shortest_stretch = 2048;
constexpr int long_stretch = 16384;
constexpr int edge_step = 256;

constexpr int tiles_for_doubling = 6;  // with as many for each thread, stretches of two tiles still share out evenly
constexpr int spins_before_yield = 2048;
constexpr double helper_patience = 200e-6;  // seconds

extern const Kernel baseline_kernel, avx2_kernel, avx512_kernel, wide_kernel;

std::vector<std::pair<std::string, const Kernel*>> usable_kernels() {
    std::vector<std::pair<std::string, const Kernel*>> kernels;
#ifdef AOD_WITH_AVX512
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        kernels.emplace_back("avx512", &avx512_kernel);
#endif
#ifdef AOD_WITH_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) kernels.emplace_back("avx2", &avx2_kernel);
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
    for (Worker& worker : workers_) worker.workspace = allocate_zeroed(kernel.workspace);
    try {
        for (int t = 1; t < threads; t++)
            workers_[t].thread = std::make_unique<std::thread>([this, t] { help(workers_[t]); });
    } catch (...) {
        dismiss();
        throw;
    }
}

CpuSynthesiser::~CpuSynthesiser() { dismiss(); }

void CpuSynthesiser::dismiss() {
    unclaimed_ = -1;
    unclaimed_.notify_all();
    const bool forked = process_id() != process_;  // then the helpers stayed with the parent
    for (Worker& worker : workers_) {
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
    if (threads == 1 || count < 2 * shortest_stretch)
        return kernel_.render(workers_[0].workspace.get(), plan_, batch, begin, end, block);

    const int tile = tile_hops * std::max(plan_.hop, max_hop / 2);
    batch_ = &batch;
    block_ = block;
    begin_ = begin;
    end_ = end;
    const int longest = count >= threads * tiles_for_doubling * tile ? 2 * tile : tile;
    rounds_ = (count + threads * longest - 1) / (threads * longest);
    short_ones_ = count >= threads * long_stretch ? threads : 0;
    stretches_ = std::min(rounds_ * threads, count / shortest_stretch) + short_ones_;
    for (Worker& worker : workers_) worker.levels = {};
    caller_core_.store(current_core(), std::memory_order_relaxed);
    taken_in_front_ = 0;
    taken_at_back_.store(0, std::memory_order_relaxed);
    unfinished_.store(stretches_, std::memory_order_relaxed);
    unclaimed_ = stretches_;
    unclaimed_.notify_all();
    work(workers_[0]);
    for (int spins = 1; unfinished_.load(std::memory_order_acquire); spins++) {
        spin_pause();
        if (spins % spins_before_yield == 0) std::this_thread::yield();  // the helper may be waiting for this very core
    }
    SampleStats levels;
    for (const Worker& worker : workers_) levels += worker.levels;
    return levels;
}

// Where a stretch begins. Long stretches are the cheapest, and a few of a third the length, where the threads meet,
// let a fast core take over from a slow one. The edges do not depend on who claims what, so neither does the output.
int CpuSynthesiser::edge(int stretch) const {
    if (stretch == stretches_) return end_;
    const auto thirds = [&](int n) { return 3 * n - 2 * std::clamp(n - rounds_, 0, short_ones_); };
    return begin_ + int(int64_t(end_ - begin_) * thirds(stretch) / thirds(stretches_)) / edge_step * edge_step;
}

// The loop's thread works from the front of the block and the helpers from the back, so that each core tends to
// write the memory that it wrote last time.
void CpuSynthesiser::work(Worker& worker) {
    const bool front = &worker == workers_.data();
    for (int left = unclaimed_.load(); left > 0;) {
        if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
        const int stretch = front ? taken_in_front_++ : stretches_ - ++taken_at_back_;
        worker.levels +=
            kernel_.render(worker.workspace.get(), plan_, *batch_, edge(stretch), edge(stretch + 1), block_);
        unfinished_.fetch_sub(1, std::memory_order_release);
        left = unclaimed_.load();
    }
}

void CpuSynthesiser::help(Worker& worker) {
    worker.id = enter_thread("aodlab-helper");
    while (unclaimed_.load() >= 0) {
        // The scheduler likes to wake a thread on the core of its waker, and can take 100 ms to part them.
        leave_core(caller_core_.load(std::memory_order_relaxed));
        work(worker);
        // Waking takes longer than a small block lasts, so sleep only when the stream has gone quiet.
        const double patience = now() + helper_patience;
        while (!unclaimed_.load(std::memory_order_relaxed) && now() < patience) spin_pause();
        unclaimed_.wait(0);
    }
}

}  // namespace aod
