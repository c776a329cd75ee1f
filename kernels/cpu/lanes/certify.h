// The certificate, for a tile of answers at a time.
#pragma once

#include "cpu/certifier.h"
#include "cpu/lanes/tile.h"

namespace gpuproj::GPUPROJ_TARGET {

class TileCertifier : public Certifier {
 public:
  TileCertifier(const Problem& problem, const Given& given, const double* inverse_weights)
      : y(problem.n()),
        row_lower(side(given.row_lower), problem.m()),
        row_upper(side(given.row_upper), problem.m()),
        lower(side(given.lower), problem.n()),
        upper(side(given.upper), problem.n()),
        problem_(problem),
        inverse_weights_(inverse_weights),
        x_(problem.n()),
        multipliers_(problem.m()) {}

  void measure(const Candidate* candidates, int count, double* errors) override {
    const auto gather = [&](Packs& packs, auto vector_of) {
      const double* vectors[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) vectors[lane] = vector_of(candidates[lane % count]);
      load_lanes(packs, vectors);
    };
    gather(x_, [](const Candidate& each) { return each.x; });
    gather(multipliers_, [](const Candidate& each) { return each.multipliers; });
    gather(y, [](const Candidate& each) { return each.given.y; });
    gather(row_lower.own(), [](const Candidate& each) { return each.given.row_lower; });
    gather(row_upper.own(), [](const Candidate& each) { return each.given.row_upper; });
    gather(lower.own(), [](const Candidate& each) { return each.given.lower; });
    gather(upper.own(), [](const Candidate& each) { return each.given.upper; });
    for (int lane = 0; lane < kLanes; ++lane) size[lane] = candidates[lane % count].given.size;
    const Pack error = check_.error(problem_, SharedValues<Pack>(problem_), *this, x_.data(),
                                    multipliers_.data(), inverse_weights_);
    for (int lane = 0; lane < count; ++lane) errors[lane] = error[lane];
  }

  Pack size;
  Packs y;
  Bound row_lower, row_upper, lower, upper;

 private:
  static PerPoint<const double> side(const Input& input) {
    return {static_cast<const double*>(input.data), input.stride};
  }

  const Problem& problem_;
  const double* const inverse_weights_;
  Packs x_, multipliers_;
  KktCheck<Pack> check_;
};

static Certifier* new_certifier(const Problem& problem, const Given& given,
                                const double* inverse_weights) {
  return new TileCertifier(problem, given, inverse_weights);
}

}  // namespace gpuproj::GPUPROJ_TARGET
