// Finds ramps and modulations in which only the overall light changes. The model then leaves each tone's share of the
// power as it is, so the waveform is that of a still pattern times a gain. Consecutive segments of that kind with the
// same still pattern form a *scaled run*, whose tones have to be tabulated only once.
#pragma once

#include "cursor.hpp"

namespace aod {

// Sets Segment::is_scaled, and if it is, the weights and the sums of the levels.
void find_weights(Segment& segment);

// Follows the cursor from segment to segment. It runs on the streaming thread, so it does not allocate.
class ScaledRunTracker {
public:
    enum class Outcome { not_scaled, begins, continues };

    // Examines the segment that the cursor has just entered, or is in. Unless `may_continue`, any run begins anew.
    // `elapsed` is the number of samples for which the latest run has lasted.
    Outcome examine(const Cursor& cursor, const Model& model, bool may_continue, int64_t elapsed);

    // Describes the run, with the gain's polynomials in samples from the cursor's position at the last examine().
    const ScaledRun& run() const { return run_; }
    // Returns each tone's share, which is its power fraction at a gain of 1.
    const double* shares(int a) const { return share_[a]; }

private:
    bool continues_run(const Cursor& cursor) const;
    void begin_run(const Cursor& cursor, const Model& model);
    bool is_worth_storing(int64_t samples) const;

    ScaledRun run_ = {};
    int64_t period_ = 0;  // That of the still waveform. The run states it only if it is worth storing.
    int count_[2] = {};
    double frequency_[2][max_tones];  // In Hz.
    double detuning_[2][max_tones];
    float weight_[2][max_tones];
    double share_[2][max_tones];
};

}  // namespace aod
