// The bindings of the routes, and of the general one's methods, which Python's pilot tries in turn.
#pragma once

#include <nanobind/stl/pair.h>
#include <nanobind/stl/shared_ptr.h>

#include "cpu/calls/routes.h"
#include "python/gil.h"
#include "python/work.h"

namespace gpuproj {

using GivenChoice = std::pair<int, double>;

inline Choice to_choice(const GivenChoice& given) {
  return {static_cast<Stage>(given.first), given.second};
}

// Python holds a neighbour by this, so that every holder counts as one.
struct HeldNeighbour {
  Learned learned;
};

inline Learned to_neighbour(const HeldNeighbour* held) { return held ? held->learned : Learned{}; }

template <class... Arguments>
auto released(void (Methods::*method)(Arguments...)) {
  return [method](Methods& self, Arguments... arguments) {
    run_without_gil([&] { (self.*method)(arguments...); });
  };
}

inline void bind_methods(nb::module_& module) {
  nb::class_<Prices>(module, "Prices")
      .def(nb::init<double, double, double, double, double, double, double, double, bool, bool,
                    bool>());
  nb::class_<Structure>(module, "Structure")
      .def(nb::init<const Problem&, std::shared_ptr<const Analysis>, double, bool, const Prices&>(),
           nb::keep_alive<1, 2>());
  nb::class_<HeldNeighbour>(module, "Neighbour");
  nb::class_<CondensedWork>(module, "CondensedWork")
      .def_ro("steady", &CondensedWork::steady)
      .def_ro("solved", &CondensedWork::solved)
      .def_ro("has_given_up", &CondensedWork::has_given_up);

  nb::class_<Methods>(module, "Methods")
      .def(
          "__init__",
          [](Methods* self, const Structure& structure, const HeldWork& work,
             const HeldNeighbour* last) {
            new (self) Methods(structure, work.on(structure.problem), to_neighbour(last));
          },
          nb::arg(), nb::arg(), nb::arg().none(), nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>())
      .def(
          "turn_to", [](Methods& self, const HeldWork& work) { self.work = work; },
          nb::keep_alive<1, 2>())
      .def("run", [](Methods& self, const GivenChoice& choice,
                     int head) { run_without_gil([&] { self.run(to_choice(choice), head); }); })
      .def("attempt",
           [](Methods& self, const GivenChoice& choice, int head) {
             run_without_gil([&] { self.attempt(to_choice(choice), head); });
           })
      .def("sparsa",
           [](Methods& self, int head, double budget) {
             return without_gil([&] { return self.sparsa(head, budget); });
           })
      .def("condense",
           [](Methods& self, int head, double most_work, double patience) {
             return without_gil([&] { return self.condense(head, most_work, patience); });
           })
      .def("interior", released(&Methods::interior))
      .def("precise", released(&Methods::precise))
      .def("finish", released(&Methods::finish))
      .def("settle", released(&Methods::settle))
      .def("remember", released(&Methods::remember))
      .def("interior_work", &Methods::interior_work)
      .def_prop_ro("neighbour",
                   [](const Methods& self) {
                     return self.neighbour
                                ? std::optional(HeldNeighbour{{self.neighbour, self.contest}})
                                : std::nullopt;
                   })
      .def("limit_steps", [](Methods& self, double most) { self.work.most_steps = most; })
      .def_ro("has_new_neighbour", &Methods::has_new_neighbour)
      .def_rw("has_interior", &Methods::has_interior)
      .def_ro("spent", &Methods::spent)
      .def_ro("idle", &Methods::idle);
}

inline void bind_routes(nb::module_& module) {
  const nb::keep_alive<1, 2> keeps_first;
  nb::class_<Route>(module, "Route").def("solve", [](Route& self, const HeldWork& work) {
    run_without_gil([&] { self.solve(work.on(self.problem)); });
  });
  nb::class_<BoxRoute, Route>(module, "BoxRoute").def(nb::init<const Problem&>(), keeps_first);
  nb::class_<DisjointRowsRoute, Route>(module, "DisjointRowsRoute")
      .def(nb::init<const Problem&>(), keeps_first);
  nb::class_<ChainsRoute, Route>(module, "ChainsRoute")
      .def(
          "__init__",
          [](ChainsRoute* self, const Problem& problem, Reals signs) {
            new (self) ChainsRoute(problem, to_reals(signs));
          },
          keeps_first)
      .def_prop_ro("fits", [](const ChainsRoute& self) { return self.chains.fits(); });
  nb::class_<DenseRoute, Route>(module, "DenseRoute")
      .def(
          "__init__",
          [](DenseRoute* self, const Problem& problem, double strictness, const Indices& equalities,
             const Indices& inequalities, const Indices& bounded) {
            new (self) DenseRoute(
                problem,
                {problem, to_indices(equalities), to_indices(inequalities), to_indices(bounded)},
                strictness);
          },
          keeps_first, kNoGil);
  nb::class_<ChosenRoute, Route>(module, "ChosenRoute")
      .def(
          "__init__",
          [](ChosenRoute* self, const Structure& structure, const GivenChoice& choice,
             const HeldNeighbour* last) {
            new (self) ChosenRoute(structure, to_choice(choice), to_neighbour(last));
          },
          nb::arg(), nb::arg(), nb::arg().none(), keeps_first);
}

}  // namespace gpuproj
