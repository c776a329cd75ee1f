// The bindings of the steps of `minimize`.
#pragma once

#include "cpu/methods/descent/descent.h"
#include "python/arguments.h"
#include "shared/descent/row.h"

namespace gpuproj {

// Python keeps the arrays alive.
inline void bind_descent(nb::module_& module) {
  using Out = Table<double>;
  using In = Table<const double>;
  const auto any = nb::arg().none();
  module.def("descent_entries", descent_entries);
  nb::class_<Descent>(module, "Descent")
      .def(
          "__init__",
          [](Descent* self, const HeldGiven& given, Reals rules, Out states, Out memory,
             Indices rows, Out y, Out starts, Out weights, std::optional<Out> metrics,
             std::optional<Out> dense) {
            const Problem& problem = given.problem;
            const std::ptrdiff_t m = problem.m(), n = problem.n(), slots = rows.size();
            const double* const own = checked_data(rules, 1, sizeof(DescentRules) / sizeof(double));
            const DescentRules& counts = *reinterpret_cast<const DescentRules*>(own);
            const long long entries =
                descent_entries(problem.m(), problem.n(), static_cast<int>(counts.pairs),
                                static_cast<int>(counts.most_probes));
            const auto table = [](const std::optional<Out>& array, std::ptrdiff_t count,
                                  std::ptrdiff_t width) {
              return array ? PerPoint<double>{checked_data(*array, count, width), width}
                           : PerPoint<double>{nullptr, 0};
            };
            for (std::ptrdiff_t slot = 0; slot < slots; ++slot)
              require(0 <= rows(slot) && rows(slot) < given.count, "a slot has no row");
            new (self) Descent{problem,
                               given,
                               own,
                               table(states, given.count, sizeof(DescentState) / sizeof(double)),
                               table(memory, given.count, entries),
                               static_cast<int>(slots),
                               rows.data(),
                               table(y, slots, n),
                               table(starts, slots, m),
                               table(weights, slots, n),
                               table(metrics, slots, n * n),
                               table(dense, slots, 2 * n * (n + 1))};
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
          any, any, nb::keep_alive<1, 2>())
      .def(
          "review",
          [](const Descent& self, AnyTable values, AnyTable gradients,
             std::optional<AnyTable> hints) {
            const int count = self.given.count, n = self.problem.n();
            const Input inputs[] = {to_input(values, count, 1), to_input(gradients, count, n),
                                    to_input(hints, count, n)};
            const ReleasedGil released;
            return review_descent(self, inputs[0], inputs[1], inputs[2]);
          },
          nb::arg(), nb::arg(), any)
      .def(
          "advance",
          [](const Descent& self, In targets, In multipliers, In errors,
             std::optional<In> is_basic) {
            const auto table = [&](const std::optional<In>& array, int width) {
              return array ? PerPoint<const double>{checked_data(*array, self.slots, width), width}
                           : PerPoint<const double>{nullptr, 0};
            };
            const int m = self.problem.m(), n = self.problem.n();
            const PerPoint<const double> tables[] = {table(targets, n), table(multipliers, m),
                                                     table(errors, 1), table(is_basic, n)};
            const ReleasedGil released;
            return advance_descent(self, tables[0], tables[1], tables[2].data, tables[3]);
          },
          nb::arg(), nb::arg(), nb::arg(), any);
}

}  // namespace gpuproj
