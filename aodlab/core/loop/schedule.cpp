#include "schedule.hpp"

#include <algorithm>
#include <utility>

#include "merging.hpp"

namespace aod {
namespace {

using Kind = Request::Kind;
using State = Request::State;

// Stopping in the middle of a move jolts the atoms, so a halt waits for a segment that ends within this many seconds.
constexpr double max_halt_delay = 5e-3;

}  // namespace

Schedule::Schedule(SharedState& shared, Cursor& cursor) : shared_(shared), cursor_(cursor) {
    // A halt must not allocate, so there is room for the most tones, with one term each of frequency and level.
    for (SegmentAxis& tones : halted_segment_.axis) {
        tones.rows.reserve((SegmentAxis::series + 2) * max_tones);
        tones.order.reserve(max_tones);
        tones.merged_tones.reserve(max_tones);
    }
}

void Schedule::on_control(Request* control, int64_t sample) {
    controls_seen_++;
    if (!control->preempts()) return;
    drop_plays(State::replaced, controls_seen_);
    drop(std::exchange(preempting_, nullptr), State::replaced);
    if (control->kind != Kind::blank) {
        preempting_ = control;
        return;
    }
    // A blank is never replaced. If two arrive together, they share one silent sample.
    if (blank_) {
        blank_->first = sample;
        blank_->end = sample + 1;
    }
    drop(std::exchange(blank_, control), State::rendered);
}

void Schedule::advance(int64_t sample) {
    finish_if_complete(sample);
    if (blank_)
        begin_request(std::exchange(blank_, nullptr), sample);
    else if (preempting_ && !should_defer_halt())
        begin_request(std::exchange(preempting_, nullptr), sample);
    else if (at_trigger_wait())
        handle_trigger_wait(sample);
    else if (active_ && cursor_.remaining() == 0)
        leave_segment(sample);
    else if (!active_ && next_play())
        begin_request(shared_.plays.pop(), sample);
}

void Schedule::finish_if_complete(int64_t sample) {
    const bool segment_is_over = active_ && cursor_.remaining() == 0 && !cursor_.segment().is_trigger_wait();
    if (segment_is_over && position_.is_last() && !has_laps_left()) mark_rendered(sample);
}

void Schedule::on_clipping() {
    if (!current_) return;
    const Segment& segment = cursor_.segment();
    const bool is_hold = segment.is_still() && !(segment.flags & Segment::steer);
    const bool has_time_to_steer = is_hold && cursor_.remaining() >= steering_samples(cursor_.rate());
    const bool may_steer = !active_ || segment.is_trigger_wait() || has_time_to_steer;
    if (!may_steer || clipping_handled_revision_ == cursor_.revision()) return;
    const bool steers = cursor_.steer_to_best_phases();
    clipping_handled_revision_ = cursor_.revision();
    if (steers && !active_) publish_hold();
}

void Schedule::on_underrun() {
    drop_plays(State::failed, controls_seen_ + 1);
    cursor_.change_markers({.low = all_markers});
    if (!active_) {
        if (current_) publish_hold();
        return;
    }
    const Program& program = *current_->program;
    const auto is_wait = [](const Segment& segment) { return segment.is_trigger_wait(); };
    const auto wait = std::find_if(program.segments.begin() + position_.index(), program.segments.end(), is_wait);
    const bool wait_is_pending = wait != program.segments.end();
    if (wait_is_pending) current_->stopped_at = wait->index;
    end_request(State::failed);
    hold(wait_is_pending ? *wait : program.final_hold);
}

bool Schedule::is_waiting() const { return at_trigger_wait() && !is_trigger_pending() && !should_yield(); }

bool Schedule::is_repeating() const {
    return active_ && current_->laps == Request::endless && current_->state == State::rendered && !next_play();
}

bool Schedule::is_playing() const {
    return cursor_.steering_remaining() > 0 || (active_ && !is_waiting() && !is_repeating());
}

int64_t Schedule::samples_to_render(int64_t max_samples, int block_samples) const {
    if (!active_ || has_pending_request()) return 0;
    int64_t laps = is_repeating() ? max_samples : current_->laps - lap_;
    int64_t samples = 0;
    int64_t remaining = cursor_.remaining();
    ProgramPosition position = position_;
    for (int visited = 0; visited < max_spans && samples < max_samples; visited++) {
        const bool may_be_cached = position.segment().period > 0 && remaining >= block_samples;
        if (position.segment().is_trigger_wait() || may_be_cached) break;
        samples += remaining;
        if (position.is_last()) {
            laps--;
            if (laps <= 0) break;
            position.start(*current_->program);
        } else {
            position.advance();
        }
        remaining = position.segment().samples;
    }
    return std::min(samples, max_samples);
}

// Returns the next queued play, or null if there is none. A play does not count until the controls that were submitted
// before it have been seen.
Request* Schedule::next_play() const {
    Request* request = shared_.plays.front();
    return request && request->controls_before <= controls_seen_ ? request : nullptr;
}

// Returns whether an unused trigger has arrived since the current request was submitted.
bool Schedule::is_trigger_pending() const {
    return shared_.triggers > std::max(triggers_used_, current_->triggers_before);
}

// Returns whether the preempting request is a halt that should let the present segment finish first.
bool Schedule::should_defer_halt() const {
    const bool changing = !cursor_.segment().is_still() || cursor_.segment().flags & Segment::steer;
    const bool ends_soon = cursor_.remaining() > 0 && double(cursor_.remaining()) < max_halt_delay * cursor_.rate();
    return preempting_->kind == Kind::halt && active_ && changing && ends_soon;
}

// Leaves a trigger wait when a trigger has come. An endless request also leaves it when another request is queued,
// because the trigger may never come. The queued request then starts from the wait. If it was written to start from
// the end of the lap, the rest of the lap plays first.
void Schedule::handle_trigger_wait(int64_t sample) {
    if (is_trigger_pending()) {
        triggers_used_ = std::max(triggers_used_, current_->triggers_before) + 1;
        return leave_segment(sample);
    }
    if (!should_yield()) return;
    const Segment& next = next_play()->program->segments[0];
    const bool needs_rest_of_lap =
        starts_from(current_->program->final_hold, next) && !starts_from(cursor_.segment(), next);
    if (needs_rest_of_lap || position_.is_last()) return leave_segment(sample);
    begin_request(shared_.plays.pop(), sample);
}

// Goes on from the end of a segment to the next segment, the next lap, the next request or the final hold.
void Schedule::leave_segment(int64_t sample) {
    if (current_->kind == Kind::play) segments_played_++;
    if (!position_.is_last()) return enter_segment(position_.advance());
    cursor_.change_markers(current_->program->final_markers);
    if (!has_laps_left()) mark_rendered(sample);
    const bool starts_another_lap = has_laps_left() || (current_->laps == Request::endless && !next_play());
    if (starts_another_lap) {
        lap_++;
        return enter_segment(position_.start(*current_->program, true));
    }
    if (next_play()) return begin_request(shared_.plays.pop(), sample);
    hold(current_->program->final_hold);
    end_request(State::rendered);
}

void Schedule::enter_segment(const Transition& transition) {
    cursor_.enter(transition);
    const bool may_play_again = has_laps_left() || current_->laps == Request::endless;
    if (!may_play_again)
        current_->first_needed_segment.store(position_.first_needed_index(), std::memory_order_relaxed);
}

// Makes the request the current one from `sample` on, and publishes the state from which it starts.
void Schedule::begin_request(Request* request, int64_t sample) {
    const bool follows_hold = !active_ && current_ && current_->end >= 0;
    if (follows_hold) request->gap = sample - current_->end;
    if (active_) end_request(State::replaced);
    current_ = request;
    current_->first = sample;
    current_->state = State::playing;
    if (request->kind == Kind::halt) {
        halt_tones();
        return mark_rendered(sample);
    }
    active_ = true;
    lap_ = 0;
    enter_segment(position_.start(*request->program));
    StateSnapshot& snapshot = shared_.snapshot.write_buffer();
    snapshot.tone_state = cursor_.before();
    snapshot.next_serial = request->serial;
    shared_.snapshot.publish();
}

// Holds every tone at the frequency and level that it has reached.
void Schedule::halt_tones() {
    cursor_.compute_state(halted_state_);
    halted_segment_.flags = halted_state_.raw ? Segment::raw : 0;
    std::fill_n(halted_segment_.balance, 2, halted_state_.balance);
    for (int a = 0; a < 2; a++) {
        const AxisState& axis_state = halted_state_.axis[a];
        halted_segment_.axis[a].assign_still(axis_state.count, axis_state.frequency, axis_state.level);
    }
    find_merged_tones(halted_segment_);
    cursor_.enter_after(halted_state_, {halted_segment_, {}});
    current_->over = true;
    publish_hold();
}

// Holds a segment until another request begins, or goes silent if the request asked for that. The segment may be a
// trigger wait, because the loop plays on past a segment's end.
void Schedule::hold(const Segment& segment) {
    if (current_->then_blank)
        cursor_.enter_silence();
    else if (&segment != &cursor_.segment())
        cursor_.enter({segment, {}, true});
    publish_hold();
}

void Schedule::mark_rendered(int64_t sample) {
    if (current_->state != State::playing) return;
    current_->end = sample;
    current_->state = State::rendered;
}

// Stops playing the current request's segments. If it has not been rendered, it takes the given state.
void Schedule::end_request(State state) {
    if (current_->state == State::playing) current_->state = state;
    current_->over = true;
    active_ = false;
}

// Gives a request that never began its final state, and returns it to the caller. The request may be null.
void Schedule::drop(Request* request, State state) {
    if (!request) return;
    request->over = true;
    request->state = state;
    shared_.released.push(request);
}

// Drops the plays that were submitted before the control with the number `controls`, counting from 1.
void Schedule::drop_plays(State state, uint64_t controls) {
    while (shared_.plays.front() && shared_.plays.front()->controls_before < controls) drop(shared_.plays.pop(), state);
}

// Publishes the state of the present hold, as it will be once any steering is complete.
void Schedule::publish_hold() {
    StateSnapshot& snapshot = shared_.snapshot.write_buffer();
    cursor_.compute_state(snapshot.tone_state, cursor_.steering_remaining());
    snapshot.next_serial = current_->serial + 1;
    shared_.snapshot.publish();
}

}  // namespace aod
