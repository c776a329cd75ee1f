// The kernels that need no set-up: each takes a point from the caller's arrays to the result.
#pragma once

#include <optional>

#include "cpu/routes/choice.h"

namespace gpuproj {

struct Direct {
  enum class Kernel { kBox, kSimplex, kDisjointRows, kShortRows, kIsotonic, kSmall, kTable };

  // Whether it should take that call, rather than a route.
  bool suits(const CallRules& call) const;
  // Returns the number of points that it leaves.
  int solve(const Lanes& lanes, const Problem& problem, const Sweep& sweep) const;

  Kernel kernel;
  Stage stage;
  double most_points = kInfinity;  // beyond which a route repays its set-up
  int fewest_points = 0;           // below which a route is quicker, once it is set up
  std::optional<VariableTable> table{};
};

std::optional<Direct> choose_direct(const Problem& problem, const Bounds& bounds,
                                    const Terms& terms, bool has_shared_weights);

}  // namespace gpuproj
