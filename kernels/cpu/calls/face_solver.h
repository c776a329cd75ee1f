// The methods for the systems of faces/faces.h, each on what the last has left.
#pragma once

#include "cpu/faces/common_face.h"
#include "cpu/routes/lane_kernels.h"
#include "cpu/routes/structure.h"

namespace gpuproj {

struct FaceChoice {
  bool is_diagonal, is_path, is_dense;
  const VariableTable* table;  // may be null
  const Structure* structure;  // null until a system needs a factor
  int gradient_steps;          // that conjugate gradients may take
  std::vector<double> precise_shifts;
};

// The methods that may fail, and still deserve a try.
enum FaceMethod { kIterates = 1, kCondensesMoves = 2, kCondensesForces = 4 };

// Returns the number of systems that are left, and takes from `promising` those that were in vain.
inline int solve_face_systems(const FaceProblem& face, const FaceChoice& choice, const Lanes& lanes,
                              const FaceSystems& systems, int& promising) {
  const auto left = [&] {
    return static_cast<int>(std::count(systems.is_done, systems.is_done + systems.count, false));
  };
  settle_hopeless_faces(face.problem, systems);
  if (choice.is_diagonal) solve_disjoint_faces(face, systems);
  if (choice.is_path) solve_pooled_faces(face, systems);
  if (choice.table && choice.table->beats_lanes(systems.count))
    solve_table_faces(face, *choice.table, systems);
  if (choice.is_dense) solve_dense_faces(face, systems);
  if (!left() || !choice.structure) return left();
  const Prices& prices = choice.structure->prices;
  if (promising & kIterates && choice.gradient_steps) {
    lanes.for_points(left()).solve_faces(face, nullptr, nullptr, systems,
                                         {choice.gradient_steps, 0});
    if (left()) promising &= ~kIterates;
  }
  const FaceMethod condenses = systems.wants_forces() ? kCondensesForces : kCondensesMoves;
  if (const int before = left(); before > 2 && promising & condenses && prices.fits_memory) {
    const FaceWork work{0.6 * prices.condensed_round, prices.newton_step,
                        prices.lone_step + kTrialOverhead};
    if (auto contest =
            contest_among(systems, *choice.structure->analysis, lanes.wide->lanes, work)) {
      lanes.wide->solve_faces(face, nullptr, &*contest, systems, {});
      if (2 * left() > before) promising &= ~condenses;
    }
  }
  const auto factorize = [&](double precise_shift) {
    if (left() && prices.fits_lanes)
      lanes.for_points(left()).solve_faces(face, &choice.structure->panels(), nullptr, systems,
                                           {0, precise_shift});
  };
  factorize(0);
  for (double shift : choice.precise_shifts) factorize(shift);
  return left();
}

}  // namespace gpuproj
