// The Python bindings of the stream and its requests, and the entry point of the module.
#include "../loop/stream.hpp"
#include "../platform.hpp"
#include "common.hpp"

namespace aod {
namespace {

using Kind = Request::Kind;
using State = Request::State;
using RequestHandle = Handle<Request>;

template <auto Member>
auto load_request_field(const RequestHandle& request) {
    return (*request.*Member).load();
}

template <auto Member>
auto load_counter(const Stream& stream) {
    return (stream.counters.*Member).load();
}

// Returns a view of the request's recording, without copying it.
nb::ndarray<nb::numpy, int16_t, nb::ndim<1>> recording(const RequestHandle& request) {
    expect(request->recorded, "not recorded yet");
    return {request->recording.data(), {request->recording.size()}};
}

std::optional<int> stopped_at(const RequestHandle& request) {
    const int index = request->stopped_at;
    return index == Request::no_trigger_wait ? std::nullopt : std::optional(index);
}

void construct_stream(Stream* stream, const Handle<Card>& card, const Handle<Synthesiser>& synthesiser,
                      const Handle<const Model>* model, double power_limit, bool restart, int markers) {
    expect(within(markers, 0, max_markers) && (markers == 0 || synthesiser->blocks_on_host()), "bad markers");
    new (stream) Stream(card.shared, synthesiser.shared, share(model), {power_limit, restart, markers});
}

// Making a request and offering it are separate calls. Python can then record the request first, and if it is
// interrupted, tell afterwards whether the stream has accepted it.
RequestHandle make_request(const Stream& stream, Kind kind, double requested, const Handle<const Program>* program,
                           int64_t laps, bool then_blank, size_t record, const Handle<const Model>* model) {
    expect((program != nullptr) == (kind == Kind::play || kind == Kind::show), "bad request");
    expect((model != nullptr) == (kind == Kind::calibrate), "bad request");
    expect(laps >= 0 && (record > 0 || kind != Kind::record), "bad request");
    const auto request = std::make_shared<Request>();
    request->kind = kind;
    request->requested = requested;
    request->program = share(program);
    request->model = share(model);
    request->laps = laps;
    request->then_blank = then_blank;
    request->recording.resize(record * stream.axes);
    return RequestHandle{request};
}

bool is_accepted(const RequestHandle& request) { return request->serial != 0; }

bool offer(Stream& stream, const RequestHandle& request) {
    expect(!is_accepted(request), "offered twice");
    return stream.offer(request.shared);
}

// Waits for up to `seconds` until the request is done, and returns whether it is. It returns early if there is an
// underrun or the stream ends. The loop must not take a lock to wake anyone, so this polls.
bool wait(const Stream& stream, const RequestHandle& request, double seconds) {
    constexpr double min_poll_interval = 1e-5;  // In seconds.
    constexpr double max_poll_interval = 2e-3;
    constexpr double poll_fraction =
        1. / 16;  // Between those bounds, the interval is this part of the time waited so far.
    if (stream.is_done(*request)) return true;
    const nb::gil_scoped_release released;
    const int64_t underruns = stream.counters.underruns;
    const double start = now();
    while (!stream.is_done(*request)) {
        const double waited = now() - start;
        const bool faulted = stream.ended() || stream.counters.underruns != underruns;
        if (waited >= seconds || faulted) break;
        sleep_for(std::clamp(poll_fraction * waited, min_poll_interval, max_poll_interval));
    }
    return stream.is_done(*request);
}

std::vector<std::pair<Handle<const Program>, size_t>> remaining(Stream& stream) {
    std::vector<std::pair<Handle<const Program>, size_t>> programs;
    for (const auto& [program, first] : stream.remaining()) programs.push_back({{program}, first});
    return programs;
}

// Python takes ownership of the result.
ToneState* final_state(Stream& stream) {
    auto state = std::make_unique<ToneState>();
    stream.final_state(*state);
    return state.release();
}

// Returns the seconds that each of the latest blocks took to make, oldest first.
std::vector<float> block_times(const Stream& stream) {
    const int64_t blocks = stream.counters.blocks;
    std::vector<float> times;
    for (int64_t b = std::max<int64_t>(0, blocks - Counters::history); b < blocks; b++)
        times.push_back(stream.counters.block_time[b % Counters::history]);
    return times;
}

void bind_requests(nb::module_& m) {
    m.attr("ENDLESS") = Request::endless;
    m.attr("MAX_QUEUED") = SharedState::max_plays;
    nb::enum_<Kind>(m, "Kind")
        .value("PLAY", Kind::play)
        .value("SHOW", Kind::show)
        .value("BLANK", Kind::blank)
        .value("HALT", Kind::halt)
        .value("CALIBRATE", Kind::calibrate)
        .value("RECORD", Kind::record);
    nb::enum_<State>(m, "State")
        .value("QUEUED", State::queued)
        .value("PLAYING", State::playing)
        .value("RENDERED", State::rendered)
        .value("REPLACED", State::replaced)
        .value("FAILED", State::failed);
    nb::class_<RequestHandle>(m, "Request")
        .def_prop_ro("state", load_request_field<&Request::state>)
        .def_prop_ro("first", load_request_field<&Request::first>)
        .def_prop_ro("end", load_request_field<&Request::end>)
        .def_prop_ro("accepted", is_accepted)
        .def_prop_ro("gap", load_request_field<&Request::gap>)
        .def_prop_ro("over", load_request_field<&Request::over>)
        .def_prop_ro("clipped", load_request_field<&Request::clipped>)
        .def_prop_ro("capped", load_request_field<&Request::capped>)
        .def_prop_ro("delivered", load_request_field<&Request::delivered>)
        .def_prop_ro("buffered", load_request_field<&Request::buffered>)
        .def_prop_ro("stopped_at", stopped_at)
        .def_prop_ro("recording", recording, nb::rv_policy::reference_internal);
}

}  // namespace

// Every method except wait() keeps the GIL, which ensures that only one thread at a time uses the Stream.
void bind_stream(nb::module_& m) {
    bind_requests(m);
    nb::class_<Stream>(m, "Stream")
        .def("__init__", construct_stream, "card"_a, "synthesiser"_a, "model"_a.none(), "power_limit"_a, "restart"_a,
             "markers"_a = 0)
        .def("offer", offer)
        .def("make_request", make_request, "kind"_a, "requested"_a, "program"_a = nb::none(), "laps"_a = 1,
             "then_blank"_a = false, "record"_a = 0, "model"_a = nb::none())
        .def("wait", wait)
        .def("remaining", remaining)
        .def("final_state", final_state)
        .def("trigger", &Stream::trigger)
        .def("mark", &Stream::mark)
        .def("close", &Stream::close)
        .def("thread_id", &Stream::thread_id)
        .def("block_times", block_times)
        .def_prop_ro("idle", &Stream::idle)
        .def_prop_ro("queued", &Stream::queued)
        .def_prop_ro("ended", &Stream::ended)
        .def_prop_ro("fault", &Stream::fault)
        .def_prop_ro("samples", load_counter<&Counters::samples>)
        .def_prop_ro("blocks", load_counter<&Counters::blocks>)
        .def_prop_ro("played", load_counter<&Counters::played>)
        .def_prop_ro("segments", load_counter<&Counters::segments>)
        .def_prop_ro("underruns", load_counter<&Counters::underruns>)
        .def_prop_ro("restarts", load_counter<&Counters::restarts>)
        .def_prop_ro("clipped", load_counter<&Counters::clipped>)
        .def_prop_ro("capped", load_counter<&Counters::capped>)
        .def_prop_ro("load", load_counter<&Counters::load>)
        .def_prop_ro("latency", load_counter<&Counters::latency>)
        .def_prop_ro("waiting", load_counter<&Counters::waiting>)
        .def_prop_ro("power",
                     [](const Stream& s) { return std::pair(s.counters.power[0].load(), s.counters.power[1].load()); });
}

}  // namespace aod

NB_MODULE(_native, m) {
    nanobind::set_leak_warnings(false);  // a notebook's variables outlive the interpreter's clean-up
    aod::bind_programs(m);
    aod::bind_synthesisers(m);
    aod::bind_cards(m);
    aod::bind_stream(m);
    aod::bind_atoms(m);
}
