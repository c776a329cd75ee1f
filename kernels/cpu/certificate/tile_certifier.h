// The certificate, for a tile of answers at a time.
#pragma once

#include "cpu/base/lanes.h"
#include "cpu/certificate/certifier.h"
#include "shared/certificate.h"

namespace gpuproj::GPUPROJ_TARGET {

__attribute__((noinline)) static KktError<Pack> tile_error(const Algebra<Pack>& algebra,
                                                           const PointView<Pack>& points,
                                                           const Packs& x, const Packs& multipliers,
                                                           Packs& workspace) {
  using Check = Certificate<Pack, Algebra<Pack>, PointView<Pack>>;
  workspace.resize(Check::entries(algebra.m, algebra.n, algebra.blocks));
  return Check(algebra, points, x.data(), multipliers.data(), {workspace.data()}).error();
}

class TileCertifier : public Certifier {
 public:
  TileCertifier(const Problem& problem, const Given& given, const double* inverse_weights)
      : algebra_(problem),
        points_(
            problem,
            {side(given.row_lower), side(given.row_upper), side(given.lower), side(given.upper)},
            given.penalty.data),
        x_(problem.n()),
        multipliers_(problem.m()),
        inverse_weights_(given.weights.data ? problem.n() : 0) {
    points_.inverse_weights = {given.weights.data ? inverse_weights_.data() : nullptr,
                               inverse_weights};
  }

  void measure(const Candidate* candidates, int count, Errors* errors) override {
    const double* vectors[9][kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      const Candidate& each = candidates[lane % count];
      const GivenPoint& given = each.given;
      int k = 0;
      for (const double* vector :
           {given.row_lower, given.row_upper, given.lower, given.upper, given.y, each.x,
            each.multipliers, given.penalty, given.inverse_weights})
        vectors[k++][lane] = vector;
      points_.size[lane] = given.size;
    }
    Packs* const bounds = points_.own_bounds;
    int k = 0;
    for (Packs* to : {bounds, bounds + 1, bounds + 2, bounds + 3, &points_.own_y, &x_,
                      &multipliers_, &points_.own_penalty, &inverse_weights_})
      load_lanes(to->data(), to->size(), vectors[k++]);
    const KktError<Pack> error = tile_error(algebra_, points_, x_, multipliers_, workspace_);
    for (int lane = 0; lane < count; ++lane)
      errors[lane] = {error.backward[lane], error.whole()[lane]};
  }

 private:
  static PerPoint<const double> side(const Input& input) {
    return {static_cast<const double*>(input.data), input.stride};
  }

  const Algebra<Pack> algebra_;
  LanePoints points_;
  Packs x_, multipliers_, inverse_weights_, workspace_;
};

static Certifier* new_certifier(const Problem& problem, const Given& given,
                                const double* inverse_weights) {
  return new TileCertifier(problem, given, inverse_weights);
}

}  // namespace gpuproj::GPUPROJ_TARGET
