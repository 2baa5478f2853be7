#include "loop.hpp"

#include <algorithm>

#include "../platform.hpp"

namespace aod {
namespace {

// The load is an exponential moving average over this many seconds, in which a block has at least this weight.
constexpr double load_averaging_time = 0.1;
constexpr double min_load_weight = 0.02;

// Filling several blocks as one delays the first of them, so a fill is limited in samples and as a part of the ring.
constexpr int max_fill_samples = 1 << 20;
constexpr int min_fills_per_ring = 16;

// Counts one more pointer to the request, and returns it. StreamLoop::release() undoes this.
Request* retain(Request* request) {
    request->ref_count++;
    return request;
}

}  // namespace

StreamLoop::StreamLoop(Card& card, Synthesiser& synthesiser, const Model* model, Options options, SharedState& shared,
                       Counters& counters)
    : card_(card),
      synthesiser_(synthesiser),
      shared_(shared),
      counters_(counters),
      restart_(options.restart),
      cursor_(card.rate),
      builder_(synthesiser, cursor_, card.axes),
      schedule_(shared, cursor_),
      guard_(options.power_limit, card.rate, card.axes, card.block_samples),
      // Markers alter silent blocks, so the cache must not assume that the ring buffer stays silent.
      period_cache_(card.axes, card.rate, card.block_samples, options.markers > 0 ? 0 : card.ring_blocks()),
      marker_stage_(options.markers, card.axes, std::max(card.block_samples, max_fill_samples)) {
    builder_.set_model(model);
    builder_.set_mean_square_limit(guard_.mean_square_limit());
}

void StreamLoop::run() {
    synthesiser_.attach();
    card_.start();
    while (!counters_.closing) iterate();
}

Demand StreamLoop::current_demand() const {
    const auto is_in_use = [](const Request* request) { return request != nullptr; };
    const bool recording = std::any_of(recordings_, recordings_ + max_recordings, is_in_use);
    const bool urgent = shared_.controls.front() || recording || schedule_.has_pending_request();
    return {urgent, schedule_.is_playing(), schedule_.is_repeating(), block_cost_};
}

// Serves the card's trigger and marker lines, and fills a block if the card has room for one.
void StreamLoop::iterate() {
    if (card_.trigger_edge()) shared_.triggers++;
    if (counters_.marker != marker_high_) {
        marker_high_ = !marker_high_;
        card_.set_marker(marker_high_);
    }
    counters_.waiting = schedule_.is_waiting();
    int16_t* block = nullptr;
    const Demand demand = current_demand();
    Card::Status status = card_.acquire(demand, block);
    if (status == Card::ready) {
        const double started = now();
        fill(block, demand);
        update_counters(now() - started);
        status = commit();
    }
    if (status == Card::underrun) recover_from_underrun();
    const int64_t played = std::max<int64_t>(counters_.played, counters_.samples - card_.backlog());
    report_delivery(played);
    counters_.played = played;
}

// Writes the coming samples to the block that has just been acquired, and perhaps to the blocks after it.
void StreamLoop::fill(int16_t* block, const Demand& demand) {
    process_controls();
    builder_.begin_block(block);
    guarded_samples_ = 0;
    block_capped_ = false;
    advance_schedule(block, 0);
    fill_blocks_ = count_blocks_to_fill(demand);
    fill_samples_ = fill_blocks_ * card_.block_samples;
    const auto cached_stats = synthesiser_.blocks_on_host() ? period_cache_.fill_block(cursor_, block) : std::nullopt;
    if (cached_stats) {
        cursor_.advance(fill_samples_);
        marker_stage_.append(fill_samples_, cursor_.markers());
        guard_up_to(block, fill_samples_, *cached_stats);
    } else {
        render(block);
    }
    // Clipping shows that a segment's phases are poor only if no other segment had a part in it.
    const bool block_is_one_segment = cursor_.position() >= fill_samples_;
    if (latest_samples_clipped_ && block_is_one_segment) schedule_.on_clipping();
    schedule_.finish_if_complete(counters_.samples + fill_samples_);
    marker_stage_.encode(block);
    record(block);
}

// Returns how many adjacent blocks to fill as one. Threads that share a block wait for each other at its end, so a loop
// that has fallen behind catches up sooner with fewer, larger fills. A loop that keeps up finds only one block free.
int StreamLoop::count_blocks_to_fill(const Demand& demand) {
    if (!synthesiser_.prefers_multiple_blocks()) return 1;
    const int block_samples = card_.block_samples;
    const int max_blocks = std::min(
        {card_.blocks_free(demand), card_.ring_blocks() / min_fills_per_ring, max_fill_samples / block_samples});
    if (max_blocks <= 1) return 1;
    const int64_t samples = schedule_.samples_to_render(max_blocks * block_samples, block_samples);
    return std::max(1, int(samples / block_samples));
}

Card::Status StreamLoop::commit() {
    Card::Status status = Card::ready;
    for (int done = 0; done < fill_blocks_ && status == Card::ready; done++) status = card_.commit();
    counters_.samples += fill_samples_;
    return status;
}

// Moves the cursor to the segment that is due at this sample of the block. If that begins another request, the samples
// so far are rendered and guarded first, so that any clipping or capping in them is counted for the earlier request.
void StreamLoop::advance_schedule(int16_t* block, int sample) {
    schedule_.advance(counters_.samples + sample);
    if (schedule_.current() == current_) return;
    if (sample > 0) guard_up_to(block, sample, builder_.flush());
    on_request_started();
}

// Synthesises the block segment by segment.
void StreamLoop::render(int16_t* block) {
    for (int filled = 0; filled < fill_samples_;) {
        if (filled > 0) advance_schedule(block, filled);
        const int64_t remaining = cursor_.remaining();
        // If nothing remains of the segment, it is a trigger wait that goes on for the rest of the block.
        const int count =
            remaining > 0 ? int(std::min<int64_t>(remaining, fill_samples_ - filled)) : fill_samples_ - filled;
        builder_.append(count);
        marker_stage_.append(count, cursor_.markers());
        filled += count;
    }
    const SampleStats stats = builder_.flush();
    period_cache_.store_block(cursor_, block, stats);
    guard_up_to(block, fill_samples_, stats);
}

// Takes all controls from their queue. The schedule deals with those that preempt, and the rest take effect here.
void StreamLoop::process_controls() {
    while (Request* request = shared_.controls.pop()) {
        const Request::Kind kind = request->kind;
        schedule_.on_control(request, counters_.samples);
        if (kind != Request::Kind::calibrate && kind != Request::Kind::record) continue;
        request->first = counters_.samples.load();
        request->end = counters_.samples + 1;
        request->state = Request::State::rendered;
        start_recording(request);
        if (kind == Request::Kind::calibrate) {
            builder_.set_model(request->model.get());
            period_cache_.clear();
            release(std::exchange(calibration_, retain(request)));
        }
    }
}

void StreamLoop::on_request_started() {
    Request* request = schedule_.current();
    if (!first_started_) first_started_ = retain(request);
    start_recording(request);
    release(std::exchange(current_, retain(request)));
}

// Passes the block's samples from the end of the last call up to `sample` through the power guard. Any clipping or
// capping is counted for the current request and for the stream.
void StreamLoop::guard_up_to(int16_t* block, int sample, const SampleStats& stats) {
    const bool capped =
        guard_.apply(synthesiser_, block + guarded_samples_ * card_.axes, sample - guarded_samples_, stats);
    guarded_samples_ = sample;
    latest_samples_clipped_ = stats.clipped > 0;
    if (!capped && stats.clipped == 0) return;
    if (current_) {
        current_->clipped += stats.clipped;
        if (capped) current_->capped++;
    }
    counters_.clipped += stats.clipped;
    if (capped && !block_capped_) counters_.capped++;
    block_capped_ |= capped;
}

// Updates the statistics after a fill that took `seconds`.
void StreamLoop::update_counters(double seconds) {
    const double duration = fill_samples_ / card_.rate;
    const double weight = std::clamp(duration / load_averaging_time, min_load_weight, 1.);
    block_cost_ = seconds / fill_blocks_;
    counters_.load = counters_.load + (seconds / duration - counters_.load) * weight;
    for (int b = 0; b < fill_blocks_; b++)
        counters_.block_time[counters_.blocks++ % Counters::history].store(float(block_cost_),
                                                                           std::memory_order_relaxed);
    counters_.segments = schedule_.segments_played();
    for (int a = 0; a < card_.axes; a++) counters_.power[a] = guard_.take_mean_power(a, fill_samples_);
}

// Reports the latency of the first request that began in the block just committed, if there is one.
void StreamLoop::report_delivery(int64_t played) {
    Request* request = std::exchange(first_started_, nullptr);
    if (!request) return;
    request->buffered = double(std::max<int64_t>(0, request->first - played)) / card_.rate;
    request->delivered = now();
    counters_.latency = request->delivered - request->requested + request->buffered;
    release(request);
}

// Stops the card, and then either restarts it or throws to end the stream.
void StreamLoop::recover_from_underrun() {
    card_.stop();
    if (!restart_) {
        counters_.underruns++;
        throw std::runtime_error("underrun");
    }
    schedule_.on_underrun();
    period_cache_.on_card_restart();
    counters_.underruns++;
    card_.start();
    marker_high_ = false;
    counters_.restarts++;
}

void StreamLoop::start_recording(Request* request) {
    if (request->recording.empty()) return;
    // There is always a free place, because Stream admits no more than max_recordings.
    Request** free_place = std::find(recordings_, recordings_ + max_recordings, nullptr);
    *free_place = retain(request);
}

// Appends the block to every recording that is under way, and releases the requests whose recordings are complete.
void StreamLoop::record(const int16_t* block) {
    const size_t block_values = size_t(fill_samples_) * card_.axes;
    for (Request*& request : recordings_) {
        if (!request) continue;
        const size_t skipped = size_t(std::max<int64_t>(0, request->first - counters_.samples)) * card_.axes;
        const size_t values = std::min(block_values - skipped, request->recording.size() - request->values_recorded);
        synthesiser_.fetch(block + skipped, int(values), request->recording.data() + request->values_recorded);
        request->values_recorded += values;
        if (request->values_recorded < request->recording.size()) continue;
        request->recorded = true;
        release(std::exchange(request, nullptr));
    }
}

// Gives up one pointer to the request, which may be null. After the last, the request goes back to the caller.
void StreamLoop::release(Request* request) {
    if (request && --request->ref_count == 0) shared_.released.push(request);
}

}  // namespace aod
