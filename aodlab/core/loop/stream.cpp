#include "stream.hpp"

#include <cstdio>

#include "../platform.hpp"

namespace aod {
namespace {

using Kind = Request::Kind;
using State = Request::State;

std::shared_ptr<const Program> one_silent_sample(double rate) {
    const auto program = std::make_shared<Program>();
    program->rate = rate;
    program->add(0, 1, Segment::raw, {TonesView{}, TonesView{}}, nullptr);
    program->finish(nullptr);
    return program;
}

}  // namespace

Stream::Stream(std::shared_ptr<Card> card, std::shared_ptr<Synthesiser> synthesiser, std::shared_ptr<const Model> model,
               Loop::Options options)
    : axes(card->axes),
      card_(card),
      synthesiser_(synthesiser),
      first_model_(model),
      silence_(one_silent_sample(card->rate)),
      exchange_(std::make_unique<Exchange>()),
      loop_(std::make_unique<Loop>(*card_, *synthesiser_, model.get(), options, *exchange_, counters)) {
    thread_ = std::thread([this] { run(); });
}

void Stream::run() {
    thread_id_ = enter_thread("aodlab-stream");
    try {
        loop_->run();
    } catch (const std::exception& error) {
        std::snprintf(fault_, sizeof fault_, "%s", error.what());
    }
    card_->stop();
    ended_ = true;
}

bool Stream::offer(const std::shared_ptr<Request>& request) {
    if (!card_) return false;
    collect();
    Request& r = *request;
    const bool play = r.kind == Kind::play;
    if (r.kind == Kind::blank) r.program = silence_;
    r.bytes = play ? r.program->bytes() : 0;
    if (!has_room_for(r)) return false;
    r.serial = ++serial_;
    r.controls_before = controls_sent_;
    r.triggers_before = exchange_->triggers;
    lent_.emplace_hint(lent_.end(), r.serial, request);
    const bool sent = play ? exchange_->plays.push(&r) : exchange_->controls.push(&r);
    if (!sent) {
        lent_.erase(r.serial);
        return false;
    }
    if (r.replaces()) last_to_replace_ = r.serial;
    plays_ += play;
    controls_sent_ += !play;
    recordings_ += !r.recording.empty();
    bytes_ += r.bytes;
    wake();
    return true;
}

bool Stream::has_room_for(const Request& r) const {
    if (!r.recording.empty() && recordings_ >= Loop::max_recordings) return false;
    if (r.kind != Kind::play) return true;
    const bool only_a_hold = plays_ <= 1;  // which never leaves, so it must not keep a large request out
    return plays_ < Exchange::max_plays && (only_a_hold || bytes_ + r.bytes <= max_queued_bytes);
}

void Stream::collect() {
    while (Request* r = exchange_->spent.pop()) {
        plays_ -= r->kind == Kind::play;
        recordings_ -= !r->recording.empty();
        bytes_ -= r->bytes;
        r->program.reset();
        r->model.reset();
        const uint64_t serial = r->serial;
        lent_.erase(serial);
    }
}

void Stream::trigger() {
    exchange_->triggers++;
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
    collect();
    // Tickets may keep this object for its counters, so let go of threads and buffers now.
    for (const auto& [serial, request] : lent_) request->program.reset();
    lent_.clear();
    plays_ = 0;
    loop_.reset();
    synthesiser_.reset();
    card_.reset();
}

std::vector<std::pair<std::shared_ptr<const Program>, size_t>> Stream::remaining() {
    collect();
    std::vector<std::pair<std::shared_ptr<const Program>, size_t>> found;
    for (auto at = lent_.lower_bound(last_to_replace_); at != lent_.end(); ++at) {
        const Request& r = *at->second;
        if (r.program && !r.over) found.emplace_back(r.program, r.needed_from.load());
    }
    return found;
}

bool Stream::idle() {
    for (auto at = lent_.rbegin(); at != lent_.rend(); ++at)
        if (const Request& r = *at->second; r.program && !r.over) return false;
    return true;
}

void Stream::final_state(ToneState& end) {
    collect();  // first, so that every request which the outlook does not cover is still here
    const Outlook& outlook = exchange_->outlook.latest();
    end = outlook.sounding;
    std::unique_ptr<Cursor> cursor;
    bool ends_dark = false;
    for (auto at = lent_.lower_bound(outlook.next_serial); at != lent_.end(); ++at) {
        const Request& r = *at->second;
        const bool never_plays = r.first < 0 && r.kind != Kind::blank && (r.over || r.serial < last_to_replace_);
        if (!r.program || never_plays) continue;
        if (!cursor) cursor = std::make_unique<Cursor>(r.program->rate);
        Walk(*cursor, *r.program, end).skip_to_hold();
        cursor->sound(end, cursor->steering_left());
        ends_dark = r.then_blank;
    }
    if (ends_dark) end = ToneState();
}

size_t Stream::queued() {
    collect();
    return plays_;
}

bool Stream::settled(const Request& r) const {
    const State state = r.state;
    if (state != State::rendered) return state == State::replaced || state == State::failed;
    if (r.kind == Kind::halt) return true;
    if (r.kind == Kind::record) return r.recorded;
    return counters.played >= r.end && (r.recorded || r.recording.empty());
}

int Stream::thread_id() const {
    while (!thread_id_) std::this_thread::yield();
    return thread_id_;
}

}  // namespace aod
