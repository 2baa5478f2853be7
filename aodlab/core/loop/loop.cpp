#include "loop.hpp"

#include <algorithm>

#include "../platform.hpp"

namespace aod {
namespace {

constexpr double load_memory = 0.1;  // seconds over which the load is averaged
constexpr double least_block_weight = 0.02;
constexpr int longest_run = 1 << 20;  // samples
constexpr int runs_in_ring = 16;      // at least, since a run delays its first block

Request* held(Request* request) {
    request->holders++;
    return request;
}

}  // namespace

Loop::Loop(Card& card, Synthesiser& synthesiser, const Model* model, Options options, Exchange& exchange,
           Counters& counters)
    : card_(card),
      synthesiser_(synthesiser),
      exchange_(exchange),
      counters_(counters),
      restart_(options.restart),
      cursor_(card.rate),
      head_(synthesiser, cursor_, card.axes),
      schedule_(exchange, cursor_),
      guard_(options.power_limit, card.rate, card.axes, card.block_samples),
      hold_copy_(card.axes, card.rate, card.block_samples, card.ring_blocks()) {
    head_.use(model);
    head_.set_mean_square_limit(guard_.mean_square_limit());
}

void Loop::run() {
    synthesiser_.attach();
    card_.start();
    while (!counters_.closing) turn();
}

Demand Loop::demand() const {
    const bool recording = std::any_of(recordings_, recordings_ + max_recordings, [](Request* r) { return r; });
    const bool urgent = exchange_.controls.front() || recording || schedule_.has_news();
    return {urgent, schedule_.playing(), schedule_.repeating(), cost_};
}

void Loop::turn() {
    if (card_.trigger_edge()) exchange_.triggers++;
    if (counters_.marker != marked_) {
        marked_ = !marked_;
        card_.set_marker(marked_);
    }
    counters_.waiting = schedule_.waiting();
    int16_t* block = nullptr;
    const Demand wanted = demand();
    Card::Status status = card_.acquire(wanted, block);
    if (status == Card::ready) {
        const double started = now();
        fill(block, wanted);
        count_block(now() - started);
        status = commit();
    }
    if (status == Card::underrun) recover();
    const int64_t played = std::max<int64_t>(counters_.played, counters_.samples - card_.backlog());
    report_delivery(played);
    counters_.played = played;
}

void Loop::fill(int16_t* block, const Demand& demand) {
    obey_controls();
    head_.begin(block);
    guarded_ = 0;
    block_capped_ = false;
    follow_schedule(block, 0);
    blocks_ = blocks_in_run(demand);
    size_ = blocks_ * card_.block_samples;
    const auto copied = synthesiser_.blocks_on_host() ? hold_copy_.copy(cursor_, block) : std::nullopt;
    if (copied) {
        cursor_.move(size_);
        guard_up_to(block, size_, *copied);
    } else {
        render(block);
    }
    // Only clipping that the present segment made by itself says that its phases are bad.
    const bool one_segment = cursor_.position() >= size_;
    if (block_ends_clipping_ && one_segment) schedule_.clipping_heard();
    schedule_.end_block(counters_.samples + size_);
    record(block);
}

// Threads that share a block wait for each other at its end. A loop that has fallen behind in a deep ring catches up
// sooner by filling several blocks as one; a loop that keeps up finds only one free.
int Loop::blocks_in_run(const Demand& demand) {
    if (!synthesiser_.prefers_multiple_blocks()) return 1;
    const int size = card_.block_samples;
    const int most = std::min({card_.blocks_free(demand), card_.ring_blocks() / runs_in_ring, longest_run / size});
    return most > 1 ? std::max(1, int(schedule_.samples_to_render(most * size, size) / size)) : 1;
}

Card::Status Loop::commit() {
    Card::Status status = Card::ready;
    for (int done = 0; done < blocks_ && status == Card::ready; done++) status = card_.commit();
    counters_.samples += size_;
    return status;
}

void Loop::follow_schedule(int16_t* block, int sample) {
    schedule_.advance(counters_.samples + sample);
    if (schedule_.current() == sounding_) return;
    if (sample > 0) guard_up_to(block, sample, head_.flush());
    follow_new_request();
}

void Loop::render(int16_t* block) {
    for (int filled = 0; filled < size_;) {
        if (filled > 0) follow_schedule(block, filled);
        const int64_t remaining = cursor_.remaining();
        const int count = remaining > 0 ? int(std::min<int64_t>(remaining, size_ - filled)) : size_ - filled;
        head_.play(count);
        filled += count;
    }
    const SampleStats levels = head_.flush();
    hold_copy_.keep(cursor_, block, levels);
    guard_up_to(block, size_, levels);
}

void Loop::obey_controls() {
    while (Request* r = exchange_.controls.pop()) {
        const Request::Kind kind = r->kind;
        schedule_.note_control(r, counters_.samples);
        if (kind != Request::Kind::calibrate && kind != Request::Kind::record) continue;
        r->first = counters_.samples.load();
        r->end = counters_.samples + 1;
        r->state = Request::State::rendered;
        start_recording(r);
        if (kind == Request::Kind::calibrate) {
            head_.use(r->model.get());
            hold_copy_.forget();
            release(std::exchange(calibration_, held(r)));
        }
    }
}

void Loop::follow_new_request() {
    Request* request = schedule_.current();
    if (!first_begun_) first_begun_ = held(request);
    start_recording(request);
    release(std::exchange(sounding_, held(request)));
}

// Guards the samples made since the last call, and puts what was done to them down to the request that asked for them.
void Loop::guard_up_to(int16_t* block, int sample, const SampleStats& levels) {
    const bool capped = guard_.watch(synthesiser_, block + guarded_ * card_.axes, sample - guarded_, levels);
    guarded_ = sample;
    block_ends_clipping_ = levels.clipped > 0;
    if (!capped && levels.clipped == 0) return;
    if (sounding_) {
        sounding_->clipped += levels.clipped;
        sounding_->capped += capped;
    }
    counters_.clipped += levels.clipped;
    counters_.capped += capped && !block_capped_;
    block_capped_ |= capped;
}

void Loop::count_block(double seconds) {
    const double duration = size_ / card_.rate;
    const double weight = std::clamp(duration / load_memory, least_block_weight, 1.);
    cost_ = seconds / blocks_;
    counters_.load = counters_.load + (seconds / duration - counters_.load) * weight;
    for (int b = 0; b < blocks_; b++)
        counters_.block_time[counters_.blocks++ % Counters::history].store(float(cost_), std::memory_order_relaxed);
    counters_.segments = schedule_.segments_played();
    for (int a = 0; a < card_.axes; a++) counters_.power[a] = guard_.take_power(a, size_);
}

void Loop::report_delivery(int64_t played) {
    Request* r = std::exchange(first_begun_, nullptr);
    if (!r) return;
    r->buffered = double(std::max<int64_t>(0, r->first - played)) / card_.rate;
    r->delivered = now();
    counters_.latency = r->delivered - r->requested + r->buffered;
    release(r);
}

void Loop::recover() {
    card_.stop();
    if (!restart_) {
        counters_.underruns++;
        throw std::runtime_error("underrun");
    }
    schedule_.fail();
    hold_copy_.restart();
    counters_.underruns++;
    card_.start();
    marked_ = false;
    counters_.restarts++;
}

void Loop::start_recording(Request* request) {
    if (!request->recording.empty()) *std::find(recordings_, recordings_ + max_recordings, nullptr) = held(request);
}

void Loop::record(const int16_t* block) {
    const size_t block_values = size_t(size_) * card_.axes;
    for (Request*& r : recordings_) {
        if (!r) continue;
        const size_t skipped = size_t(std::max<int64_t>(0, r->first - counters_.samples)) * card_.axes;
        const size_t values = std::min(block_values - skipped, r->recording.size() - r->values_recorded);
        synthesiser_.fetch(block + skipped, int(values), r->recording.data() + r->values_recorded);
        r->values_recorded += values;
        if (r->values_recorded < r->recording.size()) continue;
        r->recorded = true;
        release(std::exchange(r, nullptr));
    }
}

void Loop::release(Request* request) {
    if (request && --request->holders == 0) exchange_.spent.push(request);
}

}  // namespace aod
