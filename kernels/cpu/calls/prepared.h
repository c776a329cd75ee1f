// A kind of call that Python has planned. It runs from the caller's arrays to certified answers.
#pragma once

#include <mutex>

#include "cpu/calls/direct.h"
#include "cpu/calls/routes.h"
#include "cpu/reduction/reduction.h"

namespace gpuproj {

// The polyhedron as the caller gave it, and the settings of its calls.
struct Setting {
  const Problem& problem;
  Bounds bounds;
  std::vector<double> inverse_weights;  // empty without weights
  double tol, aim;
  Lanes lanes;
};

// What gpuproj/_cpu/routes/scales.py would leave as it is.
struct OrdinaryScale {
  double mask_reach, point_span, block_span;
  double size;  // of the points that the route has learned from
};

class Prepared {
 public:
  struct Outputs {
    Answers answers;
    Stage* stages;
    PerPoint<std::int32_t> counters;
  };

  Prepared(Setting own, DirectKernel kernel, Stage stage)
      : setting(std::move(own)), kernel_(kernel), stage_(stage) {}
  // Only the bounds that are `varying` may differ from the polyhedron's, or be soft.
  Prepared(Setting own, const Reduction& reduction, Varying varying, Route& route,
           std::optional<OrdinaryScale> scale)
      : setting(std::move(own)),
        reduction_(&reduction),
        varying_(std::move(varying)),
        route_(&route),
        scale_(scale) {}

  // Returns the number of points that it leaves unsolved. That is all of them where the plan does
  // not fit their bounds or their scale, or while another thread has it.
  int run(const Given& given, int own_sides, const Outputs& out, Stop& stop, Timeline& timeline);

  const Setting setting;

 private:
  bool fits_bounds(const Given& given, int own_sides) const;
  bool has_ordinary_scale(const Points& points);

  DirectKernel kernel_{};
  Stage stage_{};
  const Reduction* reduction_ = nullptr;
  Varying varying_;
  Route* route_ = nullptr;
  std::optional<OrdinaryScale> scale_;
  std::mutex mutex_;
  std::vector<double> sizes_;
};

}  // namespace gpuproj
