// The Python bindings of the cards that stream mode can use.
#include "../cards/simulated_card.hpp"
#include "../cards/spectrum_card.hpp"
#include "common.hpp"

namespace aod {
namespace {

using CardHandle = Handle<Card>;

CardHandle make_checked_handle(std::shared_ptr<Card> card) {
    expect(within(card->axes, 1, 2) && card->block_samples > 0 && card->rate > 0, "the card's sizes make no sense");
    return {card};
}

CardHandle make_simulated_card(int axes, double rate, int block_samples, int blocks, bool wall_clock,
                               bool external_start) {
    expect(within(axes, 1, 2) && block_samples > 0 && blocks > 0, "bad card");
    return {std::make_shared<SimulatedCard>(axes, rate, block_samples, blocks, wall_clock, external_start)};
}

CardHandle make_spectrum_card(int axes, double rate, int block_samples, uintptr_t handle, uintptr_t ring,
                              int64_t ring_bytes, int64_t onboard_bytes, bool on_gpu, std::optional<int> trigger_line,
                              std::optional<int> marker_line) {
    expect(axes > 0 && block_samples > 0 && ring_bytes % (2 * axes * block_samples) == 0, "bad card");
    const SpectrumCard::Setup setup{handle,
                                    ring,
                                    ring_bytes,
                                    onboard_bytes,
                                    on_gpu,
                                    trigger_line.value_or(SpectrumCard::no_line),
                                    marker_line.value_or(SpectrumCard::no_line)};
    return make_checked_handle(std::make_shared<SpectrumCard>(axes, rate, block_samples, setup));
}

// Takes ownership of a card that another library has made with `new`.
CardHandle adopt_card(uintptr_t address) {
    auto* card = reinterpret_cast<Card*>(address);
    expect(card != nullptr, "the card's address is null");
    expect(card->built_for == Card::interface_version, "the card was built for another version of card.hpp");
    return make_checked_handle(std::shared_ptr<Card>(card));
}

void set_speed(const CardHandle& card, double speed) {
    as<SimulatedCard>(card).speed = speed;
    card->wake();
}

void step(const CardHandle& card, int change) {
    as<SimulatedCard>(card).steppers += change;
    card->wake();
}

void start_recording(const CardHandle& card, size_t samples) {
    as<SimulatedCard>(card).recorder.start(samples * card->axes);
}

nb::bytes finish_recording(const CardHandle& card) {
    const std::vector<int16_t> values = as<SimulatedCard>(card).recorder.finish();
    return nb::bytes(values.data(), values.size() * sizeof(int16_t));
}

}  // namespace

void bind_cards(nb::module_& m) {
    nb::class_<CardHandle>(m, "Card")
        .def_prop_ro("sizes",
                     [](const CardHandle& card) {
                         return std::array<double, 3>{double(card->axes), card->rate, double(card->block_samples)};
                     })
        .def("set_speed", set_speed)
        .def("step", step)
        .def("pulse_start", [](const CardHandle& card) { as<SimulatedCard>(card).pulse_start(); })
        .def("pulse_trigger", [](const CardHandle& card) { as<SimulatedCard>(card).pulse_trigger(); })
        .def("start_recording", start_recording)
        .def("is_recording", [](const CardHandle& card) { return as<SimulatedCard>(card).recorder.is_collecting(); })
        .def("finish_recording", finish_recording)
        .def_prop_ro("marker", [](const CardHandle& card) { return as<SimulatedCard>(card).marker.load(); })
        .def_prop_ro("running", [](const CardHandle& card) { return as<SimulatedCard>(card).running.load(); });
    m.def("simulated_card", make_simulated_card);
    m.def("spectrum_card", make_spectrum_card, "axes"_a, "rate"_a, "block_samples"_a, "handle"_a, "ring"_a,
          "ring_bytes"_a, "onboard_bytes"_a, "on_gpu"_a, "trigger_line"_a.none(), "marker_line"_a.none());
    m.def("adopt_card", adopt_card);
}

}  // namespace aod
