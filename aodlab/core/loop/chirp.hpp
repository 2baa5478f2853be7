// Finds how fast a program's spots move. A chirp acts as a lens, so the engine warns if it defocuses the traps.
#pragma once

#include "segment.hpp"

namespace aod {

// Returns the largest chirp of any lit tone, in Hz per second. Raw segments are left out, since they make test signals
// rather than traps. The result is exact for the built-in profiles, and within a few per cent for any other.
double find_fastest_chirp(const Program& program);

}  // namespace aod
