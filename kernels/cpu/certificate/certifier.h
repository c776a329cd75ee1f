// The check of finished answers on the caller's own data, a few points at a time.
#pragma once

#include <memory>

#include "cpu/base/given.h"

namespace gpuproj {

constexpr int kMostLanes = 8;

struct Candidate {
  GivenPoint given;
  const double *x, *multipliers;
  const double *origins = nullptr, *origin_terms = nullptr;  // see `Certificate::in_metric`
};

// See shared/certificate.h.
struct Errors {
  double backward, whole;
};

class Certifier {
 public:
  virtual ~Certifier() = default;
  // Writes the KKT errors of at most as many candidates as it has lanes.
  virtual void measure(const Candidate* candidates, int count, Errors* errors) = 0;
};

// With one lane. It also takes points that have a matrix or a metric of their own.
std::unique_ptr<Certifier> make_lone_certifier(const Problem& problem,
                                               const double* inverse_weights);

}  // namespace gpuproj
