#include "stream.hpp"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <stdexcept>

namespace aod {

// Tones beat, so power may run ahead of the limit by the energy of this many seconds at the limit.
constexpr double burst = 20e-6;

Stream::Stream(std::shared_ptr<Card> card, std::shared_ptr<Synthesiser> synthesiser, std::shared_ptr<const Model> model,
               Options options)
    : axes(card->axes),
      card_(card),
      synthesiser_(synthesiser),
      first_model_(model),
      options_(options),
      head_(std::make_unique<Playhead>(*synthesiser_, card_->axes, card_->rate)) {
    head_->use(first_model_.get());
    credit_[0] = credit_[1] = options.power_limit * burst * card_->rate;
    thread_ = std::thread([this] { run(); });
}

bool Stream::offer(const std::shared_ptr<Request>& request) {
    if (!card_) return false;
    collect();
    Request& r = *request;
    const bool play = r.kind == Request::play;
    r.weight = 0;
    if (play)
        for (const Segment& s : r.program->segments)
            r.weight += sizeof s + 8 * (s.axis[0].rows.size() + s.axis[1].rows.size());
    if (play && (plays_ >= max_requests || (plays_ > 1 && weight_ + r.weight > max_weight))) return false;
    if (!r.recording.empty() && recordings_lent_ >= max_recordings) return false;
    r.controls_before = controls_sent_, r.triggers_before = triggers_;
    lent_.emplace(&r, request);
    if (!(play ? queue_.push(&r) : controls_.push(&r))) return lent_.erase(&r), false;
    (play ? plays_ : controls_sent_)++;
    recordings_lent_ += !r.recording.empty(), weight_ += r.weight;
    card_->wake();
    return true;
}

void Stream::collect() {
    while (Request* r = spent_.pop()) {
        plays_ -= r->kind == Request::play, recordings_lent_ -= r->filled > 0, weight_ -= r->weight;
        r->program.reset(), r->model.reset();
        lent_.erase(r);
    }
}

std::vector<std::shared_ptr<const Program>> Stream::programs() {
    collect();
    std::vector<std::shared_ptr<const Program>> found;
    for (const auto& [r, owner] : lent_)
        if (r->program) found.push_back(r->program);
    return found;
}

void Stream::close() {
    closing_ = true;
    if (!thread_.joinable()) return;
    card_->wake();
    thread_.join();
    // Tickets may keep this object for its counters, so let go of threads and buffers now.
    for (const auto& [r, owner] : lent_) r->program.reset();
    lent_.clear(), plays_ = 0;
    while (spent_.pop()) {
    }
    head_.reset(), synthesiser_.reset(), card_.reset();
}

bool Stream::settled(const Request& r) const {
    const int state = r.state;
    if (state != Request::rendered) return state > Request::rendered;
    return r.kind == Request::record ? r.recorded.load()
                                     : counters.played >= r.end && (r.recorded || r.recording.empty());
}

int Stream::thread_id() const {
    while (!thread_id_) std::this_thread::yield();
    return thread_id_;
}

void Stream::run() {
    thread_id_ = enter_thread("aodlab-stream");
    try {
        synthesiser_->attach();
        card_->start();
        while (!closing_) {
            if (card_->trigger_edge()) triggers_++;
            if (marker_ != marked_) card_->set_marker(marked_ = !marked_);
            const bool waiting =
                active_ && head_->remaining() <= 0 && triggers_ <= std::max(triggers_used_, current_->triggers_before);
            const bool repeating = active_ && current_->state == Request::rendered && !next_request();
            const bool recording = std::any_of(recordings_, recordings_ + max_recordings, [](Request* r) { return r; });
            counters.waiting = waiting && head_->segment().flags & Segment::until_trigger;
            const Demand demand{controls_.front() || recording || (!active_ && next_request()),
                                active_ && !counters.waiting && !repeating, repeating, cost_};
            int16_t* block = nullptr;
            Card::Status status = card_->acquire(demand, block);
            if (status == Card::ready) {
                run_block(block);
                status = card_->commit();
                counters.samples += card_->block_samples;
            }
            if (status == Card::underrun) recover();
            const int64_t played = std::max<int64_t>(counters.played, counters.samples - card_->backlog());
            if (Request* r = std::exchange(first_begun_, nullptr)) {
                r->buffered = double(std::max<int64_t>(0, r->first - played)) / card_->rate;
                r->delivered = now();
                counters.latency = r->delivered - r->requested + r->buffered;
                release(r);
            }
            counters.played = played;
        }
    } catch (const std::exception& error) {
        std::snprintf(fault_, sizeof fault_, "%s", error.what());
    }
    card_->stop();
    ended_ = true;
}

void Stream::run_block(int16_t* block) {
    const double started = now();
    const int size = card_->block_samples;
    obey_controls();
    head_->begin(block);
    for (int filled = 0; filled < size;) {
        advance(counters.samples + filled);
        const int64_t remaining = head_->remaining();
        const int count = remaining > 0 ? int(std::min<int64_t>(remaining, size - filled)) : size - filled;
        head_->play(count);
        filled += count;
    }
    // A request that ends on the block's edge is done now, not a block later.
    if (active_ && !head_->remaining() && index_ + 1 == current_->program->segments.size() &&
        !(head_->segment().flags & Segment::until_trigger) && current_->state == Request::playing)
        current_->end = counters.samples + size, current_->state = Request::rendered;
    const Levels levels = head_->end();
    guard_power(block, levels);
    record(block);
    counters.clipped += levels.clipped;
    if (current_) current_->clipped += levels.clipped;
    cost_ = now() - started;
    const double duration = size / card_->rate, memory = std::min(1., std::max(0.02, duration / 0.1));
    counters.load = counters.load + (cost_ / duration - counters.load) * memory;
    counters.block_time[counters.blocks++ % Counters::history].store(float(cost_), std::memory_order_relaxed);
}

void Stream::obey_controls() {
    while (Request* r = controls_.pop()) {
        const int64_t sample = counters.samples;
        controls_seen_++;
        if (r->kind == Request::show) {
            abandon(Request::replaced, controls_seen_);
            begin(r, sample);
            // Its one sample sets the phases, and is then left for the held pattern.
            if (r->program) head_->enter(r->program->last);
            active_ = false;
        } else if (r->kind == Request::calibrate) {
            head_->use(r->model.get());
            r->holders++;
            release(std::exchange(calibration_, r));
        } else {
            r->first = sample;
            start_recording(r);
        }
        r->end = sample + 1, r->state = Request::rendered;
    }
}

// A request waits for the controls that were sent before it.
Request* Stream::next_request() const {
    Request* r = queue_.front();
    return r && r->controls_before <= controls_seen_ ? r : nullptr;
}

void Stream::begin(Request* r, int64_t sample) {
    r->program ? head_->enter(r->program->segments[0]) : head_->silence();
    r->first = sample, r->state = Request::playing, r->holders++;
    if (!first_begun_) (first_begun_ = r)->holders++;
    start_recording(r);
    release(std::exchange(current_, r));
    index_ = 0, active_ = true;
}

bool Stream::take_trigger() {
    triggers_used_ = std::max(triggers_used_, current_->triggers_before);
    return triggers_ > triggers_used_ && ++triggers_used_;
}

// Moves the playhead to whatever is due at `sample`.
void Stream::advance(int64_t sample) {
    if (active_) {
        if (head_->remaining() > 0 || (head_->segment().flags & Segment::until_trigger && !take_trigger())) return;
        const Program& program = *current_->program;
        counters.segments++;
        if (++index_ < program.segments.size()) return head_->enter(program.segments[index_]);
        if (current_->state == Request::playing) current_->end = sample, current_->state = Request::rendered;
        active_ = false;
        if (!next_request()) {
            if (current_->repeat) return index_ = 0, active_ = true, head_->enter(program.segments[0]);
            return options_.blank_when_dry ? head_->silence() : head_->enter(program.last);
        }
    }
    if (next_request()) begin(queue_.pop(), sample);
}

// Drops what is playing, and what was queued before that many controls had been sent.
void Stream::abandon(Request::State state, uint64_t controls) {
    if (active_ && current_->state == Request::playing) current_->state = state;
    for (Request* r; (r = queue_.front()) && r->controls_before < controls;) {
        queue_.pop();
        r->state = state, r->filled = r->recording.size(), r->holders++;
        release(r);
    }
}

void Stream::recover() {
    card_->stop();
    if (!options_.restart) {
        counters.underruns++;
        throw std::runtime_error("underrun");
    }
    abandon(Request::failed, controls_seen_ + 1);
    if (std::exchange(active_, false))
        options_.blank_when_dry ? head_->silence() : head_->enter(current_->program->last);
    counters.underruns++;
    card_->start();
    marked_ = false;
    counters.restarts++;
}

// Measures the samples themselves, so that it holds whatever the model or the phases do.
void Stream::guard_power(int16_t* block, const Levels& levels) {
    const int size = card_->block_samples;
    const double limit = options_.power_limit * 1.0005;  // leaves a tone at exactly the limit alone
    float gain[2] = {1, 1};
    for (int a = 0; a < card_->axes; a++) {
        const double energy = 2 * levels.energy[a] / (double(full_scale) * full_scale),
                     allowed = credit_[a] + limit * size;
        if (!(energy <= allowed)) gain[a] = std::isfinite(energy) ? float(std::sqrt(allowed / energy)) : 0;
        const double spent = gain[a] < 1 ? allowed : energy;
        credit_[a] = std::min(allowed - spent, limit * burst * card_->rate);
        counters.power[a] = spent / size;
    }
    if (gain[0] == 1 && gain[1] == 1) return;
    synthesiser_->attenuate(block, size, card_->axes, gain);
    counters.capped++;
}

void Stream::start_recording(Request* r) {
    if (r->recording.empty()) return;
    *std::find(recordings_, recordings_ + max_recordings, nullptr) = r;
    r->holders++;
}

void Stream::record(const int16_t* block) {
    for (Request*& r : recordings_) {
        if (!r) continue;
        const size_t skipped = size_t(std::max<int64_t>(0, r->first - counters.samples)) * card_->axes;
        const size_t values =
            std::min(size_t(card_->block_samples) * card_->axes - skipped, r->recording.size() - r->filled);
        synthesiser_->fetch(block + skipped, int(values), r->recording.data() + r->filled);
        if ((r->filled += values) < r->recording.size()) continue;
        r->recorded = true;
        release(std::exchange(r, nullptr));
    }
}

void Stream::release(Request* r) {
    if (r && !--r->holders) spent_.push(r);
}

}  // namespace aod
