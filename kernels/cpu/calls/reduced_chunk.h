// A chunk's way into a reduced problem, and back: restored, certified and rounded a tile at a time.
#pragma once

#include "cpu/reduction/reduction.h"
#include "cpu/routes/lane_kernels.h"

namespace gpuproj {

class ReducedChunk {
 public:
  // The methods take `floor_share` of each y's size as the floor under their errors' denominators.
  ReducedChunk(const Problem& given_problem, const Given& given, const Reduction& reduction,
               double floor_share, PerPoint<std::int32_t> counters);
  ReducedChunk(const ReducedChunk&) = delete;

  // Returns the number of points that are not solved. A ray is left for the caller to check.
  // Unless it `counts_blur`, the backward error alone decides.
  int deliver(const Lanes& lanes, double tol, bool counts_blur, const Answers& answers) const;

  const Problem& given_problem;
  const Given& given;
  const Reduction& reduction;
  Points points{};

 private:
  OwnScales scales_{};
  std::unique_ptr<double[]> memory_;
  std::vector<Outcome> outcomes_;
};

}  // namespace gpuproj
