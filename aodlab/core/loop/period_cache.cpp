#include "period_cache.hpp"

namespace aod {

PeriodCache::PeriodCache(int axes, double rate, int block_samples, int ring_blocks)
    : axes_(axes),
      block_samples_(block_samples),
      ring_blocks_(ring_blocks),
      capacity_(max_cached_samples(rate)),
      memory_(allocate_zeroed(sizeof(int16_t) * axes * capacity_)) {}

// Returns whether the whole of the next block lies in one segment with a period that fits, and has no steering.
bool PeriodCache::is_next_block_periodic(const Cursor& cursor) const {
    const Segment& segment = cursor.segment();
    const bool period_fits = segment.period > 0 && segment.period <= capacity_;
    const bool awaits_trigger = cursor.remaining() <= 0;
    const bool lasts_for_block = cursor.remaining() >= block_samples_ || awaits_trigger;
    return period_fits && lasts_for_block && cursor.steering_remaining() == 0;
}

std::optional<SampleStats> PeriodCache::fill_block(const Cursor& cursor, int16_t* block) {
    const Segment& segment = cursor.segment();
    const size_t sample_bytes = sizeof(int16_t) * axes_;
    block_is_periodic_ = is_next_block_periodic(cursor);
    if (block_is_periodic_ && segment.silent) {
        const bool ring_is_silent = ring_blocks_ > 0 && silent_blocks_ >= ring_blocks_;
        if (!ring_is_silent) std::memset(block, 0, sample_bytes * block_samples_);
        silent_blocks_++;
        return SampleStats{};
    }
    silent_blocks_ = 0;
    if (!block_is_periodic_) {
        clear();
        return {};
    }
    // The frequencies fit the period only to their last digit, so the cache is renewed before its phases drift from
    // theirs.
    const bool has_drifted = (cursor.position() - start_) / segment.period > segment.max_cached_periods;
    if (cursor.revision() != revision_ || has_drifted) clear();
    if (stored_samples_ < segment.period) return {};
    const auto* period = static_cast<const int16_t*>(memory_.get());
    int64_t offset = (cursor.position() - start_) % segment.period;
    for (int64_t done = 0; done < block_samples_;) {
        const int64_t count = std::min(segment.period - offset, block_samples_ - done);
        std::memcpy(block + done * axes_, period + offset * axes_, sample_bytes * count);
        done += count;
        offset = 0;
    }
    return stats_;
}

void PeriodCache::store_block(const Cursor& cursor, const int16_t* block, const SampleStats& stats) {
    // Only the synthesiser counts clipped values, so a hold that clips has to go on being rendered.
    if (!block_is_periodic_ || stats.clipped > 0) return clear();
    if (stored_samples_ == 0) {
        revision_ = cursor.revision();
        start_ = cursor.position() - block_samples_;
        stats_ = {};
    }
    const double weight = double(block_samples_) / double(stored_samples_ + block_samples_);
    for (int a = 0; a < axes_; a++) {
        stats_.energy[a] += (stats.energy[a] - stats_.energy[a]) * weight;
        stats_.excess[a] = std::max(stats_.excess[a], stats.excess[a]);
    }
    const int64_t count = std::min<int64_t>(block_samples_, cursor.segment().period - stored_samples_);
    std::copy_n(block, count * axes_, static_cast<int16_t*>(memory_.get()) + stored_samples_ * axes_);
    stored_samples_ += count;
}

}  // namespace aod
