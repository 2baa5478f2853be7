// The core as Python sees it. Every size is checked here, so that no call from Python can corrupt memory.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "cpu.hpp"
#include "cuda.hpp"
#include "simulated_card.hpp"
#include "spectrum_card.hpp"
#include "stream.hpp"

namespace nb = nanobind;
using namespace aod;
using namespace nb::literals;

namespace {

template <class T, size_t Dimensions>
using Array = nb::ndarray<T, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;
using Series = Array<const double, 2>;
using Phases = std::optional<Array<const double, 1>>;

// Python holds shared objects through these, so that C++ never needs the GIL to let go of one.
template <class T>
struct Handle {
    std::shared_ptr<T> shared;
    T* operator->() const { return shared.get(); }
};
template <class T>
std::shared_ptr<T> share(const Handle<T>* handle) {
    return handle ? handle->shared : nullptr;
}
template <class Derived, class Base>
Derived& as(const Handle<Base>& handle) {
    return dynamic_cast<Derived&>(*handle.shared);
}

void expect(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(what);
}

TonesView view(const Series& frequency, const Series& level, const Phases& phase) {
    const size_t n = frequency.shape(0);
    expect(level.shape(0) == n && (!phase || phase->shape(0) == n), "arrays of different lengths");
    expect(frequency.shape(1) - 1 < max_terms && level.shape(1) - 1 < max_terms && n < 1u << 30, "too many terms");
    return {int(n),       int(frequency.shape(1)),        int(level.shape(1)), frequency.data(),
            level.data(), phase ? phase->data() : nullptr};
}

// `layout` has a row for each segment: flags, and for each axis its tones and whether they have phases.
// Gives nothing if a segment is shorter than a sample.
std::optional<Handle<Program>> make_program(double rate, const Handle<Model>* model,
                                            const Array<const double, 1>& durations,
                                            const Array<const int64_t, 2>& layout, const Series& frequency,
                                            const Series& level, const Phases& phase) {
    expect(layout.shape(0) > 0 && layout.shape(1) == 5 && durations.shape(0) == layout.shape(0), "bad layout");
    const TonesView all = view(frequency, level, phase);
    auto program = std::make_shared<Program>();
    program->rate = rate;
    program->segments.reserve(layout.shape(0));
    int64_t used = 0;
    for (size_t s = 0; s < layout.shape(0); s++) {
        const int64_t* row = &layout(s, 0);
        const double samples = std::nearbyint(durations(s) * rate);
        if (samples < 1) return {};
        TonesView axes[2] = {all, all};
        for (int a = 0; a < 2; a++) {
            const int64_t n = row[1 + 2 * a];
            expect(samples < 0x1p62 && n >= 0 && n <= max_tones && used + n <= all.tones, "bad layout");
            axes[a].tones = int(n);
            axes[a].frequency += used * all.frequency_terms, axes[a].level += used * all.level_terms;
            axes[a].own_phase = row[2 + 2 * a];
            axes[a].phase = axes[a].own_phase && phase ? all.phase + used : nullptr;
            used += n;
        }
        expect(row[0] & Segment::raw || (model && (*model)->constants.axes > (axes[1].tones > 0)),
               "no model for this segment");
        program->add(int64_t(samples), int(row[0]), axes, share(model).get());
    }
    program->finish(share(model).get());
    return Handle<Program>{program};
}

using Refused = std::optional<std::tuple<int, int, int, int, double, double>>;

Refused refusal_of(const Program& program, const Handle<Model>* model, std::array<double, 3> limits) {
    const auto r = check(program, share(model).get(), {limits[0], limits[1], limits[2]});
    return r ? Refused({r->kind, r->segment, r->axis, r->tone, r->u, r->value}) : std::nullopt;
}

const Kernel& kernel_named(const std::string& name) {
    for (const auto& [known, kernel] : usable_kernels())
        if (known == name) return *kernel;
    throw std::invalid_argument("this processor cannot run that kernel");
}

using Weights = Array<const float, 3>;

Handle<Synthesiser> make_cpu(const std::string& kernel, int threads, int hop, int first_band,
                             const std::vector<float>& halfway, const Weights& twiddle,
                             const std::array<Weights, BankPlan::filters>& weights,
                             std::array<float, BankPlan::filters> pass) {
    const int stride = halfway.empty() ? 1 : 2;
    const size_t half = hop / stride / 2;
    expect(halfway.empty() || halfway.size() == halfway_pairs, "bad plan");
    expect(threads >= 1 && hop >= 0 && hop <= max_hop && hop % (32 * stride) == 0 && twiddle.shape(0) <= max_bands,
           "bad plan");
    expect(twiddle.shape(1) == 2 && twiddle.shape(2) == half, "bad plan");
    const auto plan = std::make_unique<BankPlan>();
    std::copy(halfway.begin(), halfway.end(), plan->halfway);
    plan->hop = hop, plan->stride = stride, plan->first_band = first_band, plan->bands = int(twiddle.shape(0));
    for (int row = 0; row < 2 * plan->bands; row++)
        for (size_t r = 0; r < half; r++)
            plan->twiddle[row / 2][row % 2][r] = twiddle.data()[row * half + r] * (row % 2 ? sine_scale : cosine_scale);
    for (int f = 0; f < BankPlan::filters; f++) {
        const int taps = plan->filter[f].taps = f == BankPlan::fast ? 16 : 12;
        expect(weights[f].shape(0) == 2 && int(weights[f].shape(1)) == taps && weights[f].shape(2) == half,
               "bad filter");
        plan->filter[f].pass = pass[f];
        for (int row = 0; row < 2 * taps; row++)
            std::copy_n(weights[f].data() + row * half, half, plan->filter[f].weight[row / taps][row % taps]);
    }
    return {std::make_shared<CpuSynthesiser>(kernel_named(kernel), *plan, threads)};
}

void bind_synthesis(nb::module_& m) {
    nb::class_<Handle<Model>>(m, "Model");
    m.def("model", [](double low, double high, const Series& alpha, const Series& beta, std::array<double, 3> xi,
                      double smooth_sweep, double rate) {
        const size_t axes = alpha.shape(0), points = alpha.shape(1);
        expect(axes - 1 < 2 && points - 2 < max_cells && beta.shape(0) == axes && beta.shape(1) == points,
               "bad tables");
        return Handle<Model>{std::make_shared<Model>(make_model(
            low, high, int(axes), int(points), alpha.data(), beta.data(), {xi[0], xi[1], xi[2]}, smooth_sweep, rate))};
    });
    nb::class_<Handle<Program>>(m, "Program")
        .def(
            "check",
            [](const Handle<Program>& p, const Handle<Model>* model, std::array<double, 3> limits) {
                return refusal_of(*p.shared, model, limits);
            },
            "model"_a.none(), "limits"_a);
    m.def("program", make_program, "rate"_a, "model"_a.none(), "durations"_a, "layout"_a, "frequency"_a, "level"_a,
          "phase"_a.none());

    nb::class_<Handle<Synthesiser>>(m, "Synthesiser")
        .def("thread_ids",
             [](const Handle<Synthesiser>& s) {
                 const auto* cpu = dynamic_cast<CpuSynthesiser*>(s.shared.get());
                 return cpu ? cpu->thread_ids() : std::vector<int>{};
             })
        .def("pin", [](const Handle<Synthesiser>& s, uintptr_t ring,
                       size_t bytes) { as<CudaSynthesiser>(s).pin(ring, bytes); })
        .def(
            "render",
            [](const Handle<Synthesiser>& s, const Handle<Program>& program, const Handle<Model>* model, int64_t first,
               int block_samples, Array<int16_t, 2> out) {
                expect(out.shape(1) - 1 < 2 && block_samples > 0 && first >= 0, "bad output");
                const nb::gil_scoped_release released;
                return render_program(*s.shared, *program.shared, share(model).get(), int(out.shape(1)), first,
                                      int64_t(out.shape(0)), block_samples, out.data())
                    .clipped;
            },
            "program"_a, "model"_a.none(), "first"_a, "block_samples"_a, "out"_a.noconvert());
    m.def("cpu_synthesiser", make_cpu);
    m.def("cuda_synthesiser", [](uintptr_t synthesise, uintptr_t attenuate, int block_samples, bool direct) {
        return Handle<Synthesiser>{std::make_shared<CudaSynthesiser>(synthesise, attenuate, block_samples, direct)};
    });
    m.def("kernels", [] {
        std::vector<std::string> names;
        for (const auto& [name, kernel] : usable_kernels()) names.push_back(name);
        return names;
    });
    m.def("multiply_add",
          [](const std::string& kernel, int64_t count) { return kernel_named(kernel).multiply_add(count); });
}

void bind_cards(nb::module_& m) {
    using C = const Handle<Card>&;
    nb::class_<Handle<Card>>(m, "Card")
        .def("set_speed", [](C c, double speed) { as<SimulatedCard>(c).speed = speed, c->wake(); })
        .def("step", [](C c, int change) { as<SimulatedCard>(c).stepped += change, c->wake(); })
        .def("pulse_start", [](C c) { as<SimulatedCard>(c).pulse_start(); })
        .def("pulse_trigger", [](C c) { as<SimulatedCard>(c).pulse_trigger(); })
        .def_prop_ro("marker", [](C c) { return as<SimulatedCard>(c).marker.load(); })
        .def_prop_ro("running", [](C c) { return as<SimulatedCard>(c).running.load(); });
    m.def("simulated_card", [](int axes, double rate, int block_samples, int blocks, bool wall, bool external_start) {
        expect(axes >= 1 && axes <= 2 && block_samples > 0 && blocks > 0, "bad card");
        return Handle<Card>{std::make_shared<SimulatedCard>(axes, rate, block_samples, blocks, wall, external_start)};
    });
    m.def("spectrum_card", [](int axes, double rate, int block_samples, uintptr_t handle, uintptr_t ring,
                              int64_t ring_bytes, int64_t onboard_bytes, bool on_gpu, int trigger_line,
                              int marker_line) {
        expect(axes >= 1 && axes <= 2 && block_samples > 0 && ring_bytes % (2 * axes * block_samples) == 0, "bad card");
        const SpectrumCard::Setup setup{handle, ring, ring_bytes, onboard_bytes, on_gpu, trigger_line, marker_line};
        return Handle<Card>{std::make_shared<SpectrumCard>(axes, rate, block_samples, setup)};
    });
}

template <auto Member>
auto request_field(const Handle<Request>& r) {
    return (r.shared.get()->*Member).load();
}
template <auto Member>
auto counter(const Stream& s) {
    return (s.counters.*Member).load();
}

void bind_stream(nb::module_& m) {
    using R = const Handle<Request>&;
    nb::class_<Handle<Request>>(m, "Request")
        .def_prop_ro("state", request_field<&Request::state>)
        .def_prop_ro("first", request_field<&Request::first>)
        .def_prop_ro("end", request_field<&Request::end>)
        .def_prop_ro("clipped", request_field<&Request::clipped>)
        .def_prop_ro("recorded", request_field<&Request::recorded>)
        .def_prop_ro("delivered", request_field<&Request::delivered>)
        .def_prop_ro("buffered", request_field<&Request::buffered>)
        .def_prop_ro("requested", [](R r) { return r->requested; })
        .def_prop_ro(
            "recording",
            [](R r) {
                expect(r->recorded, "not recorded yet");
                return nb::ndarray<nb::numpy, int16_t, nb::ndim<1>>(r->recording.data(), {r->recording.size()});
            },
            nb::rv_policy::reference_internal);

    // Each of these keeps the GIL, which is what lets only one thread at a time into the caller's side.
    nb::class_<Stream>(m, "Stream")
        .def(
            "__init__",
            [](Stream* s, const Handle<Card>& card, const Handle<Synthesiser>& synthesiser, const Handle<Model>* model,
               double power_limit, bool blank_when_dry, bool restart) {
                new (s) Stream(card.shared, synthesiser.shared, share(model), {power_limit, blank_when_dry, restart});
            },
            "card"_a, "synthesiser"_a, "model"_a.none(), "power_limit"_a, "blank_when_dry"_a, "restart"_a)
        .def(
            "offer",
            [](Stream& s, int kind, const Handle<Program>* program, const Handle<Model>* model, bool repeat,
               size_t record, double requested) {
                expect(kind == Request::play     ? program != nullptr
                       : kind == Request::record ? record > 0
                                                 : kind == Request::show || model,
                       "bad request");
                const auto r = std::make_shared<Request>();
                r->kind = Request::Kind(kind), r->program = share(program), r->model = share(model), r->repeat = repeat,
                r->requested = requested;
                r->recording.resize(record * s.axes);
                return s.offer(r) ? std::optional(Handle<Request>{r}) : std::nullopt;
            },
            "kind"_a, "program"_a.none(), "model"_a.none(), "repeat"_a, "record"_a, "requested"_a)
        .def("check",
             [](Stream& s, const Handle<Model>& model, std::array<double, 3> limits) {
                 for (const auto& program : s.programs())
                     if (const Refused refused = refusal_of(*program, &model, limits)) return refused;
                 return Refused{};
             })
        .def("uses_model",
             [](Stream& s) {
                 for (const auto& program : s.programs())
                     for (const Segment& segment : program->segments)
                         if (!(segment.flags & Segment::raw)) return true;
                 return false;
             })
        .def("wait",
             [](const Stream& s, R r, double seconds) {
                 if (s.settled(*r.shared)) return true;
                 const nb::gil_scoped_release released;
                 const int64_t underruns = s.counters.underruns;
                 for (const double start = now();
                      now() - start < seconds && !s.ended() && s.counters.underruns == underruns;) {
                     if (s.settled(*r.shared)) return true;
                     std::this_thread::sleep_for(
                         std::chrono::duration<double>(std::clamp((now() - start) / 16, 1e-5, 2e-3)));
                 }
                 return s.settled(*r.shared);
             })
        .def("trigger", &Stream::trigger)
        .def("mark", &Stream::mark)
        .def("close", &Stream::close)
        .def("thread_id", &Stream::thread_id)
        .def("block_times",
             [](const Stream& s) {
                 const int64_t blocks = s.counters.blocks;
                 std::vector<float> times;
                 for (int64_t b = std::max<int64_t>(0, blocks - Counters::history); b < blocks; b++)
                     times.push_back(s.counters.block_time[b % Counters::history]);
                 return times;
             })
        .def_prop_ro("queued", &Stream::queued)
        .def_prop_ro("ended", &Stream::ended)
        .def_prop_ro("fault", &Stream::fault)
        .def_prop_ro("samples", counter<&Counters::samples>)
        .def_prop_ro("blocks", counter<&Counters::blocks>)
        .def_prop_ro("played", counter<&Counters::played>)
        .def_prop_ro("segments", counter<&Counters::segments>)
        .def_prop_ro("underruns", counter<&Counters::underruns>)
        .def_prop_ro("restarts", counter<&Counters::restarts>)
        .def_prop_ro("clipped", counter<&Counters::clipped>)
        .def_prop_ro("capped", counter<&Counters::capped>)
        .def_prop_ro("load", counter<&Counters::load>)
        .def_prop_ro("latency", counter<&Counters::latency>)
        .def_prop_ro("waiting", counter<&Counters::waiting>)
        .def_prop_ro("power", [](const Stream& s) {
            return std::tuple(s.counters.power[0].load(), s.counters.power[1].load());
        });
}

}  // namespace

NB_MODULE(_native, m) {
    nb::set_leak_warnings(false);  // a notebook's variables outlive the interpreter's clean-up
    bind_synthesis(m);
    bind_cards(m);
    bind_stream(m);
}
