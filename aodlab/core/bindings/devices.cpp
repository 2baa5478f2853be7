// The synthesisers and the cards.
#include "../cards/simulated_card.hpp"
#include "../cards/spectrum_card.hpp"
#include "../cpu/cpu.hpp"
#include "../cuda/cuda.hpp"
#include "../loop/playhead.hpp"
#include "common.hpp"

namespace aod {
namespace {

using Weights = Array<const float, 3>;
using SynthesiserHandle = Handle<Synthesiser>;
using CardHandle = Handle<Card>;

const Kernel& kernel_named(const std::string& name) {
    for (const auto& [known, kernel] : usable_kernels())
        if (known == name) return *kernel;
    throw std::invalid_argument("this processor cannot run that kernel");
}

std::vector<std::string> kernel_names() {
    std::vector<std::string> names;
    for (const auto& [name, kernel] : usable_kernels()) names.push_back(name);
    return names;
}

void copy_filter(const Weights& weights, float pass, int taps, size_t half_hop, BankPlan::Filter& filter) {
    expect(weights.shape(0) == 2 && int(weights.shape(1)) == taps && weights.shape(2) == half_hop, "bad filter");
    filter.taps = taps;
    filter.pass = pass;
    for (int row = 0; row < 2 * taps; row++)
        std::copy_n(weights.data() + row * half_hop, half_hop, filter.weight[row / taps][row % taps]);
}

// `weights` is [parity of the sub-band][tap][r], and `twiddle` [cell][cosine, sine][r].
void copy_second_level(const Weights& weights, const Weights& twiddle, float pass, size_t factor,
                       BankPlan::SecondLevel& level) {
    expect(weights.shape(0) == 2 && weights.shape(1) == usual_taps && weights.shape(2) == factor, "bad filter");
    expect(twiddle.shape(0) == factor / 2 + 1 && twiddle.shape(1) == 2 && twiddle.shape(2) == factor, "bad plan");
    level.pass = pass;
    for (int row = 0; row < 2 * usual_taps; row++)
        std::copy_n(weights.data() + row * factor, factor, level.weight[row / usual_taps][row % usual_taps]);
    for (size_t row = 0; row < 2 * twiddle.shape(0); row++)
        std::copy_n(twiddle.data() + row * factor, factor, level.twiddle[row / 2][row % 2]);
}

SynthesiserHandle make_cpu(const std::string& kernel, int threads, int hop, int first_band,
                           const std::vector<float>& halfway, const Weights& twiddle,
                           const std::array<Weights, BankPlan::filters>& weights,
                           std::array<float, BankPlan::filters> pass, const std::array<Weights, 2>& second_weights,
                           const std::array<Weights, 2>& second_twiddle) {
    const int stride = halfway.empty() ? 1 : 2;
    const size_t half_hop = hop / stride / 2;
    expect(threads >= 1, "no threads");
    expect(halfway.empty() || std::ranges::count(upsampler_pairs, int(halfway.size())), "bad plan");
    expect(within(hop, 0, max_hop) && hop % (hop_step * stride) == 0, "bad plan");
    expect(twiddle.shape(0) <= max_bands && twiddle.shape(1) == 2 && twiddle.shape(2) == half_hop, "bad plan");
    const auto plan = std::make_unique<BankPlan>();
    std::copy(halfway.begin(), halfway.end(), plan->halfway);
    plan->pairs = int(halfway.size());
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
        copy_filter(weights[f], pass[f], f == BankPlan::fast ? max_taps : usual_taps, half_hop, plan->filter[f]);
    for (int i = 0; i < 2; i++)
        copy_second_level(second_weights[i], second_twiddle[i], pass[BankPlan::slow], second_factors[i],
                          plan->second_level[i]);
    return {std::make_shared<CpuSynthesiser>(kernel_named(kernel), *plan, threads)};
}

SynthesiserHandle make_cuda(uintptr_t kernel, int block_samples, bool direct) {
    return {std::make_shared<CudaSynthesiser>(kernel, block_samples, direct)};
}

std::vector<int> helper_ids(const SynthesiserHandle& synthesiser) {
    const auto* cpu = dynamic_cast<CpuSynthesiser*>(synthesiser.shared.get());
    return cpu ? cpu->thread_ids() : std::vector<int>{};
}

using ProgramHandle = Handle<const Program>;
using ModelHandle = Handle<const Model>;

Rendered render_unlocked(const SynthesiserHandle& synthesiser, const Excerpt& excerpt, const ModelHandle* model,
                         int block_samples, const Array<int16_t, 2>& out, PowerGuard* guard) {
    expect(within(out.shape(1), 1, 2) && block_samples > 0 && excerpt.first >= 0, "bad output");
    const nb::gil_scoped_release released;
    return render_excerpt(*synthesiser, excerpt, share(model).get(), int(out.shape(1)), block_samples, out.data(),
                          guard);
}

// Returns how many values clipped.
int64_t render(const SynthesiserHandle& synthesiser, const ProgramHandle& program, const ModelHandle* model,
               int64_t first, int block_samples, Array<int16_t, 2> out, const ToneState* before) {
    static const ToneState silence;
    const Excerpt excerpt{*program, before ? *before : silence, first, int64_t(out.shape(0))};
    return render_unlocked(synthesiser, excerpt, model, block_samples, out, nullptr).clipped;
}

struct RenderResult {
    int64_t clipped;
    bool capped;
    std::array<double, 2> power;
};

// With a guard that has watched the samples before these.
RenderResult render_guarded(const SynthesiserHandle& synthesiser, const ProgramHandle& program,
                            const ModelHandle* model, int64_t first, int block_samples, Array<int16_t, 2> out,
                            const ToneState& before, PowerGuard& guard) {
    const int count = int(out.shape(0));
    expect(synthesiser->blocks_on_host() && guard.axes() == int(out.shape(1)) && count > 0, "bad output");
    const Rendered rendered =
        render_unlocked(synthesiser, {*program, before, first, count}, model, block_samples, out, &guard);
    return {rendered.clipped, rendered.capped, {guard.take_power(0, count), guard.take_power(1, count)}};
}

void make_guard(PowerGuard* guard, double limit, double rate, int axes) {
    expect(within(axes, 1, 2), "bad guard");
    new (guard) PowerGuard(limit, rate, axes, 0);
}

CardHandle checked(std::shared_ptr<Card> card) {
    expect(within(card->axes, 1, 2) && card->block_samples > 0 && card->rate > 0, "the card's sizes make no sense");
    return {card};
}

CardHandle make_simulated(int axes, double rate, int block_samples, int blocks, bool wall, bool external_start) {
    expect(within(axes, 1, 2) && block_samples > 0 && blocks > 0, "bad card");
    return {std::make_shared<SimulatedCard>(axes, rate, block_samples, blocks, wall, external_start)};
}

CardHandle make_spectrum(int axes, double rate, int block_samples, uintptr_t handle, uintptr_t ring, int64_t ring_bytes,
                         int64_t onboard_bytes, bool on_gpu, std::optional<int> trigger_line,
                         std::optional<int> marker_line) {
    expect(axes > 0 && block_samples > 0 && ring_bytes % (2 * axes * block_samples) == 0, "bad card");
    const SpectrumCard::Setup setup{handle,
                                    ring,
                                    ring_bytes,
                                    onboard_bytes,
                                    on_gpu,
                                    trigger_line.value_or(SpectrumCard::no_line),
                                    marker_line.value_or(SpectrumCard::no_line)};
    return checked(std::make_shared<SpectrumCard>(axes, rate, block_samples, setup));
}

// Takes over a card that another library made with `new`.
CardHandle adopt(uintptr_t address) {
    auto* card = reinterpret_cast<Card*>(address);
    expect(card != nullptr, "the card's address is null");
    expect(card->built_for == Card::interface_version, "the card was built for another version of card.hpp");
    return checked(std::shared_ptr<Card>(card));
}

void set_speed(const CardHandle& card, double speed) {
    as<SimulatedCard>(card).speed = speed;
    card->wake();
}

void step(const CardHandle& card, int change) {
    as<SimulatedCard>(card).stepped += change;
    card->wake();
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
        .def("thread_ids", helper_ids)
        .def("pin",
             [](const SynthesiserHandle& s, uintptr_t ring, size_t bytes) { as<CudaSynthesiser>(s).pin(ring, bytes); })
        .def("render", render, "program"_a, "model"_a.none(), "first"_a, "block_samples"_a, "out"_a.noconvert(),
             "before"_a = nb::none())
        .def("render_guarded", render_guarded, "program"_a, "model"_a.none(), "first"_a, "block_samples"_a,
             "out"_a.noconvert(), "before"_a, "guard"_a);
    m.def("cpu_synthesiser", make_cpu);
    m.def("cuda_synthesiser", make_cuda);
    m.def("kernels", kernel_names);
    m.def("multiply_add",
          [](const std::string& kernel, int64_t count) { return kernel_named(kernel).multiply_add(count); });
}

void bind_cards(nb::module_& m) {
    nb::class_<CardHandle>(m, "Card")
        .def_prop_ro("sizes",
                     [](const CardHandle& c) {
                         return std::array<double, 3>{double(c->axes), c->rate, double(c->block_samples)};
                     })
        .def("set_speed", set_speed)
        .def("step", step)
        .def("pulse_start", [](const CardHandle& c) { as<SimulatedCard>(c).pulse_start(); })
        .def("pulse_trigger", [](const CardHandle& c) { as<SimulatedCard>(c).pulse_trigger(); })
        .def_prop_ro("marker", [](const CardHandle& c) { return as<SimulatedCard>(c).marker.load(); })
        .def_prop_ro("running", [](const CardHandle& c) { return as<SimulatedCard>(c).running.load(); });
    m.def("simulated_card", make_simulated);
    m.def("spectrum_card", make_spectrum, "axes"_a, "rate"_a, "block_samples"_a, "handle"_a, "ring"_a, "ring_bytes"_a,
          "onboard_bytes"_a, "on_gpu"_a, "trigger_line"_a.none(), "marker_line"_a.none());
    m.def("adopt_card", adopt);
}

}  // namespace aod
