#include "hold_copy.hpp"

namespace aod {

HoldCopy::HoldCopy(int axes, double rate, int block_samples, int ring_blocks)
    : axes_(axes),
      block_samples_(block_samples),
      ring_blocks_(ring_blocks),
      room_(longest_period(rate)),
      memory_(allocate_zeroed(sizeof(int16_t) * axes * room_)) {}

bool HoldCopy::covers_block(const Cursor& cursor) const {
    const Segment& segment = cursor.segment();
    const bool lasts = cursor.remaining() >= block_samples_ || cursor.remaining() <= 0;
    return segment.period > 0 && segment.period <= room_ && lasts && cursor.steering_left() == 0;
}

std::optional<SampleStats> HoldCopy::copy(const Cursor& cursor, int16_t* block) {
    const Segment& segment = cursor.segment();
    const size_t sample_bytes = sizeof(int16_t) * axes_;
    steady_ = covers_block(cursor);
    if (steady_ && segment.silent) {
        const bool ring_is_silent = ring_blocks_ > 0 && silent_blocks_ >= ring_blocks_;
        if (!ring_is_silent) std::memset(block, 0, sample_bytes * block_samples_);
        silent_blocks_++;
        return SampleStats{};
    }
    silent_blocks_ = 0;
    // Frequencies are exact only to their last digit, so the copy is renewed before it drifts from them.
    const bool stale = !steady_ || cursor.changes() != changes_ ||
                       (cursor.position() - start_) / segment.period > segment.periods_in_phase;
    if (stale) forget();
    if (!steady_ || kept_ < segment.period) return {};
    const auto* period = static_cast<const int16_t*>(memory_.get());
    int64_t from = (cursor.position() - start_) % segment.period;
    for (int64_t done = 0; done < block_samples_;) {
        const int64_t count = std::min(segment.period - from, block_samples_ - done);
        std::memcpy(block + done * axes_, period + from * axes_, sample_bytes * count);
        done += count;
        from = 0;
    }
    return levels_;
}

void HoldCopy::keep(const Cursor& cursor, const int16_t* block, const SampleStats& levels) {
    // Clipped values are counted one by one, so a hold that clips goes on being rendered.
    if (!steady_ || levels.clipped > 0) return forget();
    if (kept_ == 0) {
        changes_ = cursor.changes();
        start_ = cursor.position() - block_samples_;
        levels_ = {};
    }
    const double weight = double(block_samples_) / double(kept_ + block_samples_);
    for (int a = 0; a < axes_; a++) {
        levels_.energy[a] += (levels.energy[a] - levels_.energy[a]) * weight;
        levels_.excess[a] = std::max(levels_.excess[a], levels.excess[a]);
    }
    const int64_t count = std::min<int64_t>(block_samples_, cursor.segment().period - kept_);
    std::copy_n(block, count * axes_, static_cast<int16_t*>(memory_.get()) + kept_ * axes_);
    kept_ += count;
}

}  // namespace aod
