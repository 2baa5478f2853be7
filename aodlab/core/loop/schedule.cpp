#include "schedule.hpp"

#include <algorithm>
#include <utility>

namespace aod {
namespace {

using Kind = Request::Kind;
using State = Request::State;

constexpr double halt_patience = 5e-3;  // seconds; stopping a move half way jolts the atoms

}  // namespace

Schedule::Schedule(Exchange& exchange, Cursor& cursor) : exchange_(exchange), cursor_(cursor) {
    for (Tones& tones : standing_.axis) {
        tones.rows.reserve((Tones::series + 2) * max_tones);
        tones.order.reserve(max_tones);
    }
}

void Schedule::note_control(Request* control, int64_t sample) {
    controls_seen_++;
    if (!control->replaces()) return;
    drop_plays(State::replaced, controls_seen_);
    drop(std::exchange(cutting_in_, nullptr), State::replaced);
    if (control->kind != Kind::blank) {
        cutting_in_ = control;
        return;
    }
    // A blank is never replaced. Two in a row share their silent sample.
    if (blank_) {
        blank_->first = sample;
        blank_->end = sample + 1;
    }
    drop(std::exchange(blank_, control), State::rendered);
}

void Schedule::advance(int64_t sample) {
    end_block(sample);
    if (blank_) return begin(std::exchange(blank_, nullptr), sample);
    if (cutting_in_ && !halt_can_wait()) return begin(std::exchange(cutting_in_, nullptr), sample);
    if (at_wait()) return pass_wait_or_give_way(sample);
    if (active_ && cursor_.remaining() == 0) return leave_segment(sample);
    if (!active_ && next_play()) begin(exchange_.plays.pop(), sample);
}

void Schedule::end_block(int64_t sample) {
    const bool segment_is_over = active_ && cursor_.remaining() == 0 && !cursor_.segment().waits();
    if (segment_is_over && on_last_segment() && !laps_left()) finish(sample);
}

void Schedule::clipping_heard() {
    const bool open_ended = current_ && (!active_ || at_wait());
    if (!open_ended || clipping_heard_at_ == cursor_.changes()) return;
    const bool steers = cursor_.steer_to_best_phases();
    clipping_heard_at_ = cursor_.changes();
    if (steers && !active_) publish_hold();
}

void Schedule::fail() {
    drop_plays(State::failed, controls_seen_ + 1);
    if (!active_) return;
    const Program& program = *current_->program;
    const auto waits = [](const Segment& segment) { return segment.waits(); };
    const auto wait = std::find_if(program.segments.begin() + index_, program.segments.end(), waits);
    const bool wait_is_pending = wait != program.segments.end();
    if (wait_is_pending) current_->stopped_at = wait->index;
    leave(State::failed);
    hold(wait_is_pending ? *wait : program.last);
}

bool Schedule::waiting() const { return at_wait() && !trigger_pending() && !gives_way(); }

bool Schedule::repeating() const {
    return active_ && current_->laps == Request::endless && current_->state == State::rendered && !next_play();
}

bool Schedule::playing() const { return cursor_.steering_left() > 0 || (active_ && !waiting() && !repeating()); }

int64_t Schedule::samples_to_render(int64_t most, int block_samples) const {
    if (!active_ || has_news()) return 0;
    const std::vector<Segment>& segments = current_->program->segments;
    int64_t laps = repeating() ? most : current_->laps - lap_;
    int64_t samples = 0;
    int64_t left = cursor_.remaining();
    size_t index = index_;
    for (int passed = 0; passed < max_spans && samples < most; passed++) {
        if (segments[index].waits() || (segments[index].period > 0 && left >= block_samples)) break;
        samples += left;
        index = (index + 1) % segments.size();
        laps -= index == 0;
        if (index == 0 && laps <= 0) break;
        left = segments[index].samples;
    }
    return std::min(samples, most);
}

// A play waits for the controls that were sent before it.
Request* Schedule::next_play() const {
    Request* request = exchange_.plays.front();
    return request && request->controls_before <= controls_seen_ ? request : nullptr;
}

bool Schedule::trigger_pending() const {
    return exchange_.triggers > std::max(triggers_used_, current_->triggers_before);
}

bool Schedule::halt_can_wait() const {
    const bool changing = !cursor_.segment().still() || cursor_.segment().flags & Segment::steer;
    const bool ends_soon = cursor_.remaining() > 0 && double(cursor_.remaining()) < halt_patience * cursor_.rate();
    return cutting_in_->kind == Kind::halt && active_ && changing && ends_soon;
}

// An endless loop does not keep a request waiting for a trigger that may never come. The request starts from the
// wait, unless it was written to start from the end of the lap.
void Schedule::pass_wait_or_give_way(int64_t sample) {
    if (trigger_pending()) {
        triggers_used_ = std::max(triggers_used_, current_->triggers_before) + 1;
        return leave_segment(sample);
    }
    if (!gives_way()) return;
    const Segment& next = next_play()->program->segments[0];
    const bool needs_rest_of_lap = starts_from(current_->program->last, next) && !starts_from(cursor_.segment(), next);
    if (needs_rest_of_lap || on_last_segment()) return leave_segment(sample);
    begin(exchange_.plays.pop(), sample);
}

void Schedule::leave_segment(int64_t sample) {
    if (current_->kind == Kind::play) segments_played_++;
    if (!on_last_segment()) return enter_segment(index_ + 1, false);
    if (!laps_left()) finish(sample);
    const bool goes_round = laps_left() || (current_->laps == Request::endless && !next_play());
    if (goes_round) {
        lap_++;
        return enter_segment(0, true);
    }
    if (next_play()) return begin(exchange_.plays.pop(), sample);
    hold(current_->program->last);
    leave(State::rendered);
}

void Schedule::enter_segment(size_t index, bool later_lap) {
    index_ = index;
    cursor_.enter(current_->program->segments[index], later_lap);
    const bool comes_round_again = laps_left() || current_->laps == Request::endless;
    if (!comes_round_again) current_->needed_from.store(index, std::memory_order_relaxed);
}

void Schedule::begin(Request* request, int64_t sample) {
    if (active_) leave(State::replaced);
    current_ = request;
    current_->first = sample;
    current_->state = State::playing;
    if (request->kind == Kind::halt) {
        stand_still();
        return finish(sample);
    }
    active_ = true;
    lap_ = 0;
    enter_segment(0, false);
    Outlook& outlook = exchange_.outlook.draft();
    outlook.sounding = cursor_.before();
    outlook.next_serial = request->serial;
    exchange_.outlook.publish();
}

void Schedule::stand_still() {
    cursor_.sound(halted_);
    standing_.flags = halted_.raw ? Segment::raw : 0;
    for (int a = 0; a < 2; a++) {
        const AxisState& axis_state = halted_.axis[a];
        standing_.axis[a].stand_at(axis_state.count, axis_state.frequency, axis_state.level);
    }
    cursor_.enter_after(halted_, standing_);
    current_->over = true;
    publish_hold();
}

// A trigger wait is held for good, as the loop plays on past a segment's end.
void Schedule::hold(const Segment& segment) {
    if (current_->then_blank)
        cursor_.silence();
    else if (&segment != &cursor_.segment())
        cursor_.enter(segment, true);
    publish_hold();
}

void Schedule::finish(int64_t sample) {
    if (current_->state != State::playing) return;
    current_->end = sample;
    current_->state = State::rendered;
}

// `state` is what becomes of the current request if it has not played through.
void Schedule::leave(State state) {
    if (current_->state == State::playing) current_->state = state;
    current_->over = true;
    active_ = false;
}

// For a request that never began.
void Schedule::drop(Request* request, State state) {
    if (!request) return;
    request->over = true;
    request->state = state;
    exchange_.spent.push(request);
}

// Drops the plays that were queued before that many controls had been sent.
void Schedule::drop_plays(State state, uint64_t controls) {
    while (exchange_.plays.front() && exchange_.plays.front()->controls_before < controls)
        drop(exchange_.plays.pop(), state);
}

void Schedule::publish_hold() {
    Outlook& outlook = exchange_.outlook.draft();
    cursor_.sound(outlook.sounding, cursor_.steering_left());
    outlook.next_serial = current_->serial + 1;
    exchange_.outlook.publish();
}

}  // namespace aod
