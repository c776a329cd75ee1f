#pragma once

namespace gpuproj {

// +1 where a row or a variable is held at its lower bound, -1 at its upper, and 0 where it is free.
// A point with no answer has kLost throughout, and all its derivatives are zero.
using Side = signed char;
constexpr Side kLost = 2;

}  // namespace gpuproj
