// Moves a Cursor through a program without a stream, for offline rendering and for predictions of the phases.
#pragma once

#include "cursor.hpp"

namespace aod {

// Moves a cursor once through a program and on into its final hold. A trigger wait lasts only for its duration.
//
// Skipping a repeat takes the same time however many passes it has, because in most repeats each pass adds the same
// phase to a tone. That is not so if tones are steered, or take new phases beside playing ones. Such a repeat is
// followed pass by pass if it is short. If it is long, the phases after it are only an estimate.
class ProgramIterator {
public:
    // Puts the cursor at the program's start, as if the program followed the state `before`.
    ProgramIterator(Cursor& cursor, const Program& program, const ToneState& before);

    // Enters the next segment if the cursor is at the end of the present one.
    void enter_next_if_due();
    // Does the same, and then returns how many of the `wanted` coming samples lie in the cursor's segment.
    int64_t next_span(int64_t wanted);
    void skip(int64_t samples);
    void skip_to_hold();
    // Returns whether the cursor has passed the last sample of the program, but has not entered its hold.
    bool is_at_end() const { return !in_hold_ && cursor_.remaining() == 0 && position_.is_last(); }

private:
    // Counts of what has happened at the joins so far.
    struct JoinCounts {
        int64_t joins = 0;
        int64_t restarts[2] = {};     // The axis has forgotten all earlier phases.
        int64_t adaptations[2] = {};  // A tone has been steered, or has taken a new phase beside playing tones.
    };

    void on_entered();
    int64_t skip_passes(int64_t max_samples);
    int64_t follow_pass(int depth, ToneState& after);

    Cursor& cursor_;
    const Program& program_;
    ProgramPosition position_;
    bool in_hold_ = false;
    JoinCounts counts_;
};

}  // namespace aod
