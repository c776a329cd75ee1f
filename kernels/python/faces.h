// The bindings of the derivatives.
#pragma once

#include <nanobind/stl/vector.h>

#include "cpu/calls/face_solver.h"
#include "python/arguments.h"

namespace gpuproj {

class FaceSolver {
 public:
  FaceSolver(const Problem& problem, const Reals& roots, const Reals& norms, double floor,
             FaceChoice choice)
      : roots_(roots),
        norms_(norms),
        face_{problem, roots.size() ? checked_data(roots, 1, problem.n()) : nullptr,
              checked_data(norms, 1, problem.m()), floor},
        choice_(std::move(choice)) {}

  // `tables` are the sides, the three moves, the entries and the three forces. Returns a flag for
  // each system that is solved, or None if all are; and see `solve_face_systems`.
  nb::tuple solve(const Lanes& lanes, const nb::tuple& tables, int promising) const {
    const int m = face_.problem.m(), n = face_.problem.n();
    const int widths[] = {m + n, n, m, n, face_.problem.rows.entries(), n, m, n};
    Buffer buffers[8];
    require(tables.size() == 8 && buffers[0].open(tables[0]), "the sides are no table");
    const Py_ssize_t count = buffers[0].size() / widths[0];
    Output own[8];
    for (int k = 1; k < 8; ++k) {
      if (tables[k].is_none() || widths[k] == 0) continue;
      require(buffers[k].open(tables[k]) && buffers[k].is_real() &&
                  buffers[k].size() == count * widths[k],
              "a table has the wrong form");
      own[k] = {buffers[k].data(), buffers[k].is_single()};
    }
    const auto input = [&](int k) {
      return Input{own[k].data, own[k].data ? widths[k] : 0, own[k].is_single};
    };
    const std::unique_ptr<bool[]> is_done(new bool[count]);
    const FaceSystems systems{static_cast<int>(count),
                              {static_cast<const Side*>(buffers[0].data()), m + n},
                              input(1),
                              input(2),
                              input(3),
                              input(4),
                              own[5],
                              own[6],
                              own[7],
                              is_done.get()};
    const int left = [&] {
      const ReleasedGil released;
      return solve_face_systems(face_, choice_, lanes, systems, promising);
    }();
    return nb::make_tuple(left ? nb::object(nb::bytes(is_done.get(), count)) : nb::none(),
                          promising);
  }

 private:
  const Reals roots_, norms_;
  const FaceProblem face_;
  const FaceChoice choice_;
};

inline void bind_faces(nb::module_& module) {
  module.def(
      "find_sides",
      [](const HeldGiven& given, const AnyTable& x, const AnyTable& multipliers,
         const Table<Side>& sides) {
        const int count = given.count, m = given.problem.m(), n = given.problem.n();
        find_sides(given.problem, given, to_input(x, count, n), to_input(multipliers, count, m),
                   {checked_data(sides, count, m + n), m + n});
      },
      kNoGil);

  nb::class_<Prices>(module, "Prices")
      .def_rw("newton_step", &Prices::newton_step)
      .def_ro("gradient_step", &Prices::gradient_step)
      .def_rw("fits_lanes", &Prices::fits_lanes);
  nb::class_<Structure>(module, "Structure")
      .def(
          "__init__",
          [](Structure* self, const Problem& problem, const Lanes& lanes) {
            new (self) Structure(problem, Ordering(problem, false), lanes.wide->lanes);
          },
          nb::keep_alive<1, 2>(), kNoGil)
      .def_rw("prices", &Structure::prices)
      .def_prop_ro("calls_blas", &Structure::calls_blas);
  nb::class_<FaceChoice>(module, "FaceChoice")
      .def(nb::init<bool, bool, bool, const VariableTable*, const Structure*, int,
                    std::vector<double>>(),
           nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg().none(), nb::arg(),
           nb::arg(), nb::keep_alive<1, 5>(), nb::keep_alive<1, 6>());
  nb::class_<FaceSolver>(module, "FaceSolver")
      .def(nb::init<const Problem&, const Reals&, const Reals&, double, const FaceChoice&>(),
           nb::keep_alive<1, 2>(), nb::keep_alive<1, 6>())
      .def("solve", &FaceSolver::solve);
}

}  // namespace gpuproj
