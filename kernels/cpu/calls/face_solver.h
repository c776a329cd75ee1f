// The methods for the systems of faces/faces.h, each on what the last has left.
#pragma once

#include "cpu/calls/lane_kernels.h"
#include "cpu/calls/structure.h"

namespace gpuproj {

struct FacePlan {
  bool is_diagonal, is_path, is_dense;
  const Structure* structure;  // null until a system needs a factor
  int gradient_steps;          // that conjugate gradients may take
  std::vector<double> precise_shifts;
};

// Returns the number of systems that are left. `may_iterate` becomes whether conjugate gradients
// deserve another try.
inline int solve_face_systems(const FaceProblem& face, const FacePlan& plan, const Lanes& lanes,
                              const FaceSystems& systems, bool& may_iterate) {
  const auto left = [&] {
    return static_cast<int>(std::count(systems.is_done, systems.is_done + systems.count, false));
  };
  settle_hopeless_faces(face.problem, systems);
  if (plan.is_diagonal) solve_disjoint_faces(face, systems);
  if (plan.is_path) solve_pooled_faces(face, systems);
  if (plan.is_dense) solve_dense_faces(face, systems);
  if (!left() || !plan.structure) return left();
  if (may_iterate && plan.gradient_steps) {
    lanes.for_points(left()).solve_faces(face, nullptr, systems, {plan.gradient_steps, 0});
    may_iterate = !left();
  }
  const auto factorize = [&](double precise_shift) {
    if (left() && plan.structure->prices.fits_lanes)
      lanes.for_points(left()).solve_faces(face, &plan.structure->panels(), systems,
                                           {0, precise_shift});
  };
  factorize(0);
  for (double shift : plan.precise_shifts) factorize(shift);
  return left();
}

}  // namespace gpuproj
