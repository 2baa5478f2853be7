// Segments as the loop plays them. They are prepared on the caller's thread and never change afterwards.
#pragma once

#include <optional>

#include "synthesiser.hpp"

namespace aod {

// Tone by tone, as Python holds it: series in u, in Hz and as efficiency or power fraction.
struct TonesView {
    int tones = 0, frequency_terms = 1, level_terms = 1;
    const double *frequency = nullptr, *level = nullptr, *phase = nullptr;  // phase: radians, or Narahashi's if absent
    bool own_phase = false;  // start from those phases, rather than continue
};

// One axis of a segment, row by row. Terms that are zero for every tone are left out.
struct Tones {
    int count = 0, frequency_terms = 0, level_terms = 0;
    bool own_phase = false;
    std::vector<double> rows;
    std::vector<int> order;  // by frequency at the start

    enum Row { start_phase, advance, end_frequency, still_power, series };  // turns, turns, Hz, power fraction
    double* row(int index) { return rows.data() + index * count; }
    const double* row(int index) const { return rows.data() + index * count; }
    const double* frequency(int term) const { return row(series + term); }
    const double* level(int term) const { return row(series + frequency_terms + term); }
    double frequency_at(int tone, double u) const;
    double level_at(int tone, double u) const;
};

struct Segment {
    enum Flags { raw = 1, until_trigger = 2, steer = 4 };
    static constexpr int64_t for_ever = int64_t(1) << 62;

    int64_t samples = for_ever;
    int flags = raw;
    uint64_t powers_for = 0;  // the model for which a still segment's powers are stored
    Tones axis[2];

    bool still() const;
    // Writes each tone's phase advance over the first `elapsed` samples, exact to 1e-15 turns after any time.
    void turns_after(int a, int64_t elapsed, double rate, double* turns) const;
};

struct Program {
    double rate;
    std::vector<Segment> segments;
    Segment last;  // the state at the end, to be held

    void add(int64_t samples, int flags, const TonesView (&view)[2], const Model* model);
    void finish(const Model* model);
};

Model make_model(double low, double high, int axes, int points, const double* alpha, const double* beta,
                 const double (&coupling)[3], double smooth_sweep, double rate);

// The inverse model in float64. Writes each axis's power fractions at u, and returns L.
double invert(const Model& model, const Segment& segment, double u, double* const (&power)[2]);

struct Limits {
    double low, high, power;
};

struct Refusal {
    enum Kind { frequency, negative, unreachable, power };
    int kind, segment, axis, tone;
    double u, value;
};

// Finds the first segment that breaks a limit at any instant, and its worst instant.
std::optional<Refusal> check(const Program& program, const Model* model, const Limits& limits);

}  // namespace aod
