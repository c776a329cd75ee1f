#pragma once

namespace gpuproj {

// For the methods that factor at every step.
struct NewtonRules {
  double tolerance;
  int most_steps;
  double least_shift;
  double damping;   // the first shift, over the error
  bool is_precise;  // see factor/lane_factor.h
};

}  // namespace gpuproj
