// The face that all of a chunk's systems lie on, and the constraints that only some of them add.
#pragma once

#include <optional>

#include "cpu/faces/faces.h"
#include "cpu/methods/condensed/contest.h"

namespace gpuproj {

// Of a tile, in counted work.
struct FaceWork {
  double solve;       // with the common face's factor, and a pass over the matrix
  double own_factor;  // in each lane
  double set_up;      // the one factor of the common face
};

// For the systems that are left. There is none where a factor in each lane would be cheaper. Its
// tableau is still to be completed.
std::optional<Contest> contest_among(const FaceSystems& systems, const Analysis& analysis,
                                     int lanes, const FaceWork& work);

}  // namespace gpuproj
