#include "stream.hpp"

#include <cstdio>

#include "../platform.hpp"
#include "program_iterator.hpp"

namespace aod {
namespace {

using Kind = Request::Kind;
using State = Request::State;

// Returns a program that plays one silent sample and then holds silence.
std::shared_ptr<const Program> make_silent_sample(double rate) {
    const auto program = std::make_shared<Program>();
    program->rate = rate;
    ProgramBuilder builder(*program, nullptr, 0);
    builder.add(0, 1, Segment::raw | Segment::blank, {AxisView{}, AxisView{}});
    builder.finish();
    return program;
}

}  // namespace

Stream::Stream(std::shared_ptr<Card> card, std::shared_ptr<Synthesiser> synthesiser, std::shared_ptr<const Model> model,
               StreamLoop::Options options)
    : axes(card->axes),
      card_(card),
      synthesiser_(synthesiser),
      first_model_(model),
      silence_(make_silent_sample(card->rate)),
      shared_(std::make_unique<SharedState>()),
      loop_(std::make_unique<StreamLoop>(*card_, *synthesiser_, model.get(), options, *shared_, counters)) {
    thread_ = std::thread([this] { run(); });
}

// This is the body of the streaming thread. However the loop ends, the card is stopped.
void Stream::run() {
    thread_id_ = set_up_thread("aodlab-stream");
    try {
        loop_->run();
    } catch (const std::exception& error) {
        std::snprintf(fault_, sizeof fault_, "%s", error.what());
    }
    card_->stop();
    ended_ = true;
}

bool Stream::offer(const std::shared_ptr<Request>& shared_request) {
    if (!card_) return false;
    free_released_requests();
    Request& request = *shared_request;
    const bool is_play = request.kind == Kind::play;
    if (request.kind == Kind::blank) request.program = silence_;
    request.bytes = is_play ? request.program->bytes() : 0;
    if (!has_room_for(request)) return false;
    request.serial = ++last_serial_;
    request.controls_before = controls_sent_;
    request.triggers_before = shared_->triggers;
    in_flight_.emplace_hint(in_flight_.end(), request.serial, shared_request);
    const bool sent = is_play ? shared_->plays.push(&request) : shared_->controls.push(&request);
    if (!sent) {
        in_flight_.erase(request.serial);
        request.serial = 0;
        return false;
    }
    if (request.preempts()) last_preempting_serial_ = request.serial;
    if (is_play)
        plays_in_flight_++;
    else
        controls_sent_++;
    if (!request.recording.empty()) recordings_in_flight_++;
    bytes_in_flight_ += request.bytes;
    wake();
    return true;
}

bool Stream::has_room_for(const Request& request) const {
    if (!request.recording.empty() && recordings_in_flight_ >= StreamLoop::max_recordings) return false;
    if (request.kind != Kind::play) return true;
    // A request that is being held is not released until another follows, so it must not keep a large one out.
    const bool at_most_one_play = plays_in_flight_ <= 1;
    const bool memory_suffices = at_most_one_play || bytes_in_flight_ + request.bytes <= max_queued_bytes;
    return plays_in_flight_ < SharedState::max_plays && memory_suffices;
}

// Frees the programs and models of the requests that the loop has released. A ticket may keep the request itself.
void Stream::free_released_requests() {
    while (Request* request = shared_->released.pop()) {
        if (request->kind == Kind::play) plays_in_flight_--;
        if (!request->recording.empty()) recordings_in_flight_--;
        bytes_in_flight_ -= request->bytes;
        request->program.reset();
        request->model.reset();
        const uint64_t serial = request->serial;  // This is a copy, because erasing may destroy the request.
        in_flight_.erase(serial);
    }
}

void Stream::trigger() {
    shared_->triggers++;
    wake();
}

void Stream::mark(bool high) {
    counters.marker = high;
    wake();
}

void Stream::wake() {
    if (card_) card_->wake();
}

void Stream::close() {
    counters.closing = true;
    if (!thread_.joinable()) return;
    wake();
    thread_.join();
    free_released_requests();
    // Tickets may keep this object alive for its counters, so its threads and buffers are freed now.
    for (const auto& [serial, request] : in_flight_) request->program.reset();
    in_flight_.clear();
    plays_in_flight_ = 0;
    loop_.reset();
    synthesiser_.reset();
    card_.reset();
}

std::vector<std::pair<std::shared_ptr<const Program>, size_t>> Stream::remaining() {
    free_released_requests();
    std::vector<std::pair<std::shared_ptr<const Program>, size_t>> programs;
    for (auto item = in_flight_.lower_bound(last_preempting_serial_); item != in_flight_.end(); ++item) {
        const Request& request = *item->second;
        if (request.program && !request.over)
            programs.emplace_back(request.program, request.first_needed_segment.load());
    }
    return programs;
}

bool Stream::idle() {
    for (auto item = in_flight_.rbegin(); item != in_flight_.rend(); ++item)
        if (const Request& request = *item->second; request.program && !request.over) return false;
    return true;
}

// Starts from the loop's latest snapshot, and follows the requests that come after it to their holds.
void Stream::final_state(ToneState& state) {
    // Freeing comes before reading the snapshot, so that every request that the snapshot does not cover is still here.
    free_released_requests();
    const StateSnapshot& snapshot = shared_->snapshot.latest();
    state = snapshot.tone_state;
    std::unique_ptr<Cursor> cursor;
    bool ends_dark = false;
    for (auto item = in_flight_.lower_bound(snapshot.next_serial); item != in_flight_.end(); ++item) {
        const Request& request = *item->second;
        // A request that is dropped or preempted before it begins never plays, unless it is a blank.
        const bool never_plays = request.first < 0 && request.kind != Kind::blank &&
                                 (request.over || request.serial < last_preempting_serial_);
        if (!request.program || never_plays) continue;
        if (!cursor) cursor = std::make_unique<Cursor>(request.program->rate);
        ProgramIterator(*cursor, *request.program, state).skip_to_hold();
        cursor->compute_state(state, cursor->steering_remaining());
        ends_dark = request.then_blank;
    }
    if (ends_dark) state = ToneState();
    // How long a hold has lasted is not known here, but it is nearly always longer than the memory of dark tones.
    if (idle()) state.forget_dark_tones();
}

size_t Stream::queued() {
    free_released_requests();
    return plays_in_flight_;
}

bool Stream::is_done(const Request& request) const {
    const State state = request.state;
    if (state != State::rendered) return state == State::replaced || state == State::failed;
    if (request.kind == Kind::halt) return true;
    if (request.kind == Kind::record) return request.recorded;
    return counters.played >= request.end && (request.recorded || request.recording.empty());
}

int Stream::thread_id() const {
    while (!thread_id_) std::this_thread::yield();
    return thread_id_;
}

}  // namespace aod
