// The Python bindings of the synthesisers, and of rendering without a stream.
#include <nanobind/stl/tuple.h>

#include "../cpu/cpu.hpp"
#include "../cuda/cuda.hpp"
#include "../loop/render.hpp"
#include "common.hpp"

namespace aod {
namespace {

using Weights = Array<const float, 3>;
using SynthesiserHandle = Handle<Synthesiser>;
using ProgramHandle = Handle<const Program>;
using ModelHandle = Handle<const Model>;

const Kernel& find_kernel(const std::string& name) {
    for (const auto& [kernel_name, kernel] : usable_kernels())
        if (kernel_name == name) return *kernel;
    throw std::invalid_argument("this processor cannot run that kernel");
}

std::vector<std::string> kernel_names() {
    std::vector<std::string> names;
    for (const auto& [name, kernel] : usable_kernels()) names.push_back(name);
    return names;
}

// These are InterpolatorDesign and ShortUpsamplerDesign of aodlab/synthesis/filter_bank.py.
using FilterDesign = std::tuple<Weights, float, std::array<float, 5>, std::array<float, 2>>;
using UpsamplerDesign =
    std::tuple<std::array<float, 2>, std::vector<float>, float, float, std::array<float, 7>, std::array<float, 3>>;

void copy_short_upsampler(const UpsamplerDesign& design, BankPlan::ShortUpsampler& filter) {
    const auto& [even_weights, odd_weights, position_of_zero, positions_per_turn, response, droop_slope] = design;
    expect(odd_weights.empty() || within(odd_weights.size(), 2, 3), "bad filter");
    filter.odd_pairs = int(odd_weights.size());
    filter.position_of_zero = position_of_zero;
    filter.positions_per_turn = positions_per_turn;
    std::ranges::copy(even_weights, filter.even_weights);
    std::ranges::copy(odd_weights, filter.odd_weights);
    std::ranges::copy(response, filter.response);
    std::ranges::copy(droop_slope, filter.droop_slope);
}

// Copies one of the filter bank's interpolation filters into the plan.
void copy_filter(const FilterDesign& design, int taps, size_t half_hop, BankPlan::Filter& filter) {
    const auto& [weights, pass, response, droop_slope] = design;
    std::ranges::copy(response, filter.response);
    std::ranges::copy(droop_slope, filter.droop_slope);
    expect(weights.shape(0) == 2 && int(weights.shape(1)) == taps && weights.shape(2) == half_hop, "bad filter");
    filter.taps = taps;
    filter.pass = pass;
    for (int row = 0; row < 2 * taps; row++)
        std::copy_n(weights.data() + row * half_hop, half_hop, filter.weight[row / taps][row % taps]);
}

// Copies the tables of a second-level filter bank into the plan. Their indices are those of BankPlan::SecondLevel, and
// `factor` is the number of hops in a coarse hop.
void copy_second_level(const Weights& weights, const Weights& twiddle, float pass, size_t factor,
                       BankPlan::SecondLevel& level) {
    expect(weights.shape(0) == 2 && weights.shape(1) == second_taps && weights.shape(2) == factor, "bad filter");
    expect(twiddle.shape(0) == factor / 2 + 1 && twiddle.shape(1) == 2 && twiddle.shape(2) == factor, "bad plan");
    level.pass = pass;
    for (int row = 0; row < 2 * second_taps; row++)
        std::copy_n(weights.data() + row * factor, factor, level.weight[row / second_taps][row % second_taps]);
    for (size_t row = 0; row < 2 * twiddle.shape(0); row++)
        std::copy_n(twiddle.data() + row * factor, factor, level.twiddle[row / 2][row % 2]);
}

// Makes a CPU synthesiser from the filter bank that aodlab.synthesis has designed.
SynthesiserHandle make_cpu(const std::string& kernel, int threads, int hop, int first_band,
                           const std::vector<float>& upsampler_weights, const Weights& twiddle,
                           const std::array<FilterDesign, BankPlan::filters>& filters,
                           const UpsamplerDesign& short_upsampler, float second_pass,
                           const std::array<Weights, 2>& second_weights, const std::array<Weights, 2>& second_twiddle) {
    const int stride = upsampler_weights.empty() ? 1 : 2;
    const size_t half_hop = hop / stride / 2;
    expect(threads >= 1, "no threads");
    expect(upsampler_weights.empty() || std::ranges::count(upsampler_pairs, int(upsampler_weights.size())), "bad plan");
    expect(within(hop, 0, max_hop) && hop % (hop_step * stride) == 0, "bad plan");
    expect(twiddle.shape(0) <= max_bands && twiddle.shape(1) == 2 && twiddle.shape(2) == half_hop, "bad plan");
    const auto plan = std::make_unique<BankPlan>();
    std::copy(upsampler_weights.begin(), upsampler_weights.end(), plan->upsampler_weights);
    plan->pairs = int(upsampler_weights.size());
    plan->hop = hop;
    plan->stride = stride;
    plan->first_band = first_band;
    plan->bands = int(twiddle.shape(0));
    for (int band = 0; band < plan->bands; band++)
        for (size_t r = 0; r < half_hop; r++) {
            plan->twiddle[band][0][r] = twiddle(band, 0, r) * cosine_scale;
            plan->twiddle[band][1][r] = twiddle(band, 1, r) * sine_scale;
        }
    for (int f = 0; f < BankPlan::filters; f++)
        copy_filter(filters[f], f == BankPlan::flat ? max_taps : short_taps, half_hop, plan->filter[f]);
    copy_short_upsampler(short_upsampler, plan->short_upsampler);
    for (int i = 0; i < 2; i++)
        copy_second_level(second_weights[i], second_twiddle[i], second_pass, second_factors[i], plan->second_level[i]);
    return {std::make_shared<CpuSynthesiser>(find_kernel(kernel), *plan, threads)};
}

SynthesiserHandle make_cuda(uintptr_t kernel, int block_samples, bool direct) {
    return {std::make_shared<CudaSynthesiser>(kernel, block_samples, direct)};
}

// Returns the ids of a CPU synthesiser's worker threads. Any other synthesiser has none.
std::vector<int> worker_thread_ids(const SynthesiserHandle& synthesiser) {
    const auto* cpu = dynamic_cast<CpuSynthesiser*>(synthesiser.shared.get());
    return cpu ? cpu->thread_ids() : std::vector<int>{};
}

RenderOutcome render_without_gil(const SynthesiserHandle& synthesiser, const ProgramRange& range,
                                 const ModelHandle* model, int block_samples, const Array<int16_t, 2>& out,
                                 PowerGuard* guard, int markers) {
    expect(within(markers, 0, max_markers), "bad markers");
    expect(within(out.shape(1), 1, 2) && block_samples > 0 && range.first >= 0, "bad output");
    const nb::gil_scoped_release released;
    return render_range(*synthesiser, range, share(model).get(), int(out.shape(1)), block_samples, out.data(), guard,
                        markers);
}

// Fills `out` with the program's samples from `first` on, and returns how many values clipped.
int64_t render(const SynthesiserHandle& synthesiser, const ProgramHandle& program, const ModelHandle* model,
               int64_t first, int block_samples, Array<int16_t, 2> out, const ToneState* before) {
    static const ToneState silence;
    const ProgramRange range{*program, before ? *before : silence, first, int64_t(out.shape(0))};
    return render_without_gil(synthesiser, range, model, block_samples, out, nullptr, 0).clipped;
}

// A RenderOutcome, together with each axis's mean power fraction.
struct RenderResult {
    int64_t clipped;
    bool capped;
    std::array<double, 2> power;
};

// Renders as render() does, but through a power guard, which keeps its credit from one call to the next, and with that
// many marker lines in the samples.
RenderResult render_guarded(const SynthesiserHandle& synthesiser, const ProgramHandle& program,
                            const ModelHandle* model, int64_t first, int block_samples, Array<int16_t, 2> out,
                            const ToneState& before, PowerGuard& guard, int markers) {
    const int count = int(out.shape(0));
    expect(synthesiser->blocks_on_host() && guard.axes() == int(out.shape(1)) && count > 0, "bad output");
    const RenderOutcome outcome =
        render_without_gil(synthesiser, {*program, before, first, count}, model, block_samples, out, &guard, markers);
    return {outcome.clipped, outcome.capped, {guard.take_mean_power(0, count), guard.take_mean_power(1, count)}};
}

// Takes the marker lines out of the samples. `levels` receives them, and has a column for each line.
void decode(Array<int16_t, 2> samples, Array<bool, 2> levels) {
    expect(within(samples.shape(1), 1, 2) && levels.shape(0) == samples.shape(0), "bad output");
    expect(levels.shape(1) <= max_markers, "bad markers");
    const nb::gil_scoped_release released;
    decode_markers(samples.data(), int64_t(samples.shape(0)), int(samples.shape(1)), int(levels.shape(1)),
                   levels.data());
}

void synthesise_plainly(const std::string& kernel, Array<const double, 2> tones, Array<int16_t, 1> out) {
    expect(tones.shape(1) * sizeof(double) == sizeof(PlainTone) && out.shape(0) % plain_granule == 0, "bad arrays");
    const auto* first = reinterpret_cast<const PlainTone*>(tones.data());
    find_kernel(kernel).synthesise_plainly(first, int(tones.shape(0)), int(out.shape(0)), out.data());
}

void make_guard(PowerGuard* guard, double limit, double rate, int axes) {
    expect(within(axes, 1, 2), "bad guard");
    new (guard) PowerGuard(limit, rate, axes, 0);
}

}  // namespace

void bind_synthesisers(nb::module_& m) {
    m.attr("UPSAMPLER_PAIRS") = std::to_array(upsampler_pairs);
    m.attr("SECOND_FACTORS") = std::to_array(second_factors);
    m.attr("POWER_MARGIN") = power_margin;
    nb::class_<PowerGuard>(m, "PowerGuard").def("__init__", make_guard);
    nb::class_<RenderResult>(m, "RenderResult")
        .def_ro("clipped", &RenderResult::clipped)
        .def_ro("capped", &RenderResult::capped)
        .def_ro("power", &RenderResult::power);
    nb::class_<SynthesiserHandle>(m, "Synthesiser")
        .def("thread_ids", worker_thread_ids)
        .def("pin",
             [](const SynthesiserHandle& s, uintptr_t ring, size_t bytes) { as<CudaSynthesiser>(s).pin(ring, bytes); })
        .def("render", render, "program"_a, "model"_a.none(), "first"_a, "block_samples"_a, "out"_a.noconvert(),
             "before"_a = nb::none())
        .def("render_guarded", render_guarded, "program"_a, "model"_a.none(), "first"_a, "block_samples"_a,
             "out"_a.noconvert(), "before"_a, "guard"_a, "markers"_a);
    m.def("decode_markers", decode, "samples"_a.noconvert(), "levels"_a.noconvert());
    m.def("cpu_synthesiser", make_cpu);
    m.def("cuda_synthesiser", make_cuda);
    m.def("kernels", kernel_names);
    m.def("synthesise_plainly", synthesise_plainly, "kernel"_a, "tones"_a, "out"_a.noconvert());
}

}  // namespace aod
