#pragma once

namespace gpuproj {

// For the methods that factor at every step.
struct NewtonRules {
  double tolerance;
  int most_steps;
  double least_shift;
  double damping;         // the first shift, over the error
  bool is_precise;        // see factor/lane_factor.h
  bool is_trial = false;  // so that it gives up early where it crawls
};

struct CondensedRules {
  double tolerance;
  double round_work;  // of a tile
  double most_work;  // that it may take for each point that it solves. With 0, nothing is contested
  double patience;   // in points, before the first is solved
};

struct CondensedWork {
  double all = 0;
  double steady = 0;  // what the points would take, now that their constraints are contested
  int solved = 0;
  bool has_given_up = false;
};

}  // namespace gpuproj
