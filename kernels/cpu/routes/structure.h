// The general route's analysis of a polyhedron, and what each of its kernels will cost.
#pragma once

#include <cmath>
#include <memory>
#include <mutex>
#include <optional>

#include "cpu/factor/ordering.h"
#include "cpu/factor/panels.h"
#include "cpu/factor/supernodes.h"

namespace gpuproj {

constexpr double kInteriorSteps = 16;   // to expect of the interior point method
constexpr double kTrialOverhead = 2e5;  // the work of setting up one more method

// Work is counted, never timed, so that choices repeat. A unit is about one sparse multiply-add.
struct Prices {
  // Of one step for a whole tile. A gradient step is one of conjugate gradients, for derivatives.
  double sparsa_step, gradient_step, condensed_round, newton_step, interior_step, precise_step;
  double lone_step;       // of the interior point method, for one point
  double finisher_guess;  // for one point, until the finisher has counted its own work
  bool is_supernodal;     // whether a lone point's factor has dense blocks
  bool fits_lanes, fits_memory;
};

// Threads may share it.
class Structure {
 public:
  Structure(const Problem& rows, const Ordering& ordering, int lanes);

  const Panels& panels() const {
    std::call_once(has_panels_, [&] { panels_.emplace(*analysis); });
    return *panels_;
  }

  const Supernodes& supernodes() const {
    std::call_once(has_supernodes_, [&] { supernodes_.emplace(*analysis); });
    return *supernodes_;
  }

  // Whether its factor is large enough for BLAS to start threads.
  bool calls_blas() const { return analysis->factor_flops > 1e6; }

  const Problem& problem;
  const std::shared_ptr<const Analysis> analysis;
  const double shift;
  const bool may_iterate;
  Prices prices;

 private:
  mutable std::once_flag has_panels_, has_supernodes_;
  mutable std::optional<Panels> panels_;
  mutable std::optional<Supernodes> supernodes_;
};

}  // namespace gpuproj
