// The bindings of the derivatives.
#pragma once

#include "cpu/calls/lane_kernels.h"
#include "python/arrays.h"

namespace gpuproj {

// It lives no longer than the call of Python that has its arrays.
struct BoundFaces {
  FaceProblem face;
  FaceSystems systems;
};

inline void bind_faces(nb::module_& module) {
  module.def(
      "find_sides",
      [](const HeldGiven& given, const Table<Side>& sides) {
        const int width = given.problem->m() + given.problem->n();
        find_sides(*given.problem, given, {checked_data(sides, given.count, width), width});
      },
      kNoGil);

  using In = std::optional<AnyTable>;
  using Out = std::optional<AnyOutput>;
  const auto optional = nb::arg().none().noconvert();
  const auto exact = nb::arg().noconvert();
  nb::class_<BoundFaces>(module, "Faces")
      .def(
          "__init__",
          [](BoundFaces* self, const Problem& problem, Reals roots, Reals norms, double floor,
             Table<const Side> sides, In force, In row_move, In bound_move, In entries, Out move,
             Out row_force, Out bound_force, Vector<bool> is_done) {
            const int m = problem.m(), n = problem.n(), count = static_cast<int>(is_done.size());
            const auto to_output = [&](const Out& table, int width) {
              return table ? Output{checked_data(*table, count, width), is_single(*table)}
                           : Output{};
            };
            new (self) BoundFaces{{problem, roots.size() ? checked_data(roots, 1, n) : nullptr,
                                   checked_data(norms, 1, m), floor},
                                  {count,
                                   {checked_data(sides, count, m + n), m + n},
                                   to_input(force, count, n),
                                   to_input(row_move, count, m),
                                   to_input(bound_move, count, n),
                                   to_input(entries, count, problem.rows.entries()),
                                   to_output(move, n),
                                   to_output(row_force, m),
                                   to_output(bound_force, n),
                                   is_done.data()}};
          },
          exact, exact, exact, exact, exact, optional, optional, optional, optional, optional,
          optional, optional, exact)
      .def(
          "settle_hopeless",
          [](const BoundFaces& self) { settle_hopeless_faces(self.face.problem, self.systems); },
          kNoGil)
      .def(
          "solve_disjoint",
          [](const BoundFaces& self) { solve_disjoint_faces(self.face, self.systems); }, kNoGil)
      .def(
          "solve_dense", [](const BoundFaces& self) { solve_dense_faces(self.face, self.systems); },
          kNoGil)
      .def(
          "iterate",
          [](const BoundFaces& self, const LaneKernels& kernels, int most_steps) {
            kernels.solve_faces(self.face, nullptr, self.systems, {most_steps, 0});
          },
          kNoGil)
      .def(
          "factorize",
          [](const BoundFaces& self, const LaneKernels& kernels, const Panels& panels,
             double precise_shift) {
            kernels.solve_faces(self.face, &panels, self.systems, {0, precise_shift});
          },
          kNoGil);
}

}  // namespace gpuproj
