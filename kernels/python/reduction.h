// The bindings of presolve's result, and of the way to it and back.
#pragma once

#include "cpu/reduction/reduction.h"
#include "python/arrays.h"

namespace gpuproj {

template <class Value, class Stored>
nb::object to_numpy(const std::vector<Stored>& values) {
  auto* const copy = new std::vector<Value>(values.begin(), values.end());
  const nb::capsule owner(
      copy, [](void* held) noexcept { delete static_cast<std::vector<Value>*>(held); });
  copy->reserve(1);  // NumPy needs an address even for no values
  return nb::cast(nb::ndarray<nb::numpy, Value>(copy->data(), {copy->size()}, owner));
}

template <class... Vectors>
nb::tuple to_floats(const Vectors&... vectors) {
  return nb::make_tuple(to_numpy<double>(vectors)...);
}

inline nb::tuple entries_of(const Sparse& rows) {
  std::vector<int> owners(rows.entries());
  for (int i = 0; i < rows.lines(); ++i)
    std::fill_n(owners.begin() + rows.start[i], rows.count(i), i);
  return nb::make_tuple(to_numpy<std::int64_t>(owners), to_numpy<std::int64_t>(rows.index),
                        to_numpy<double>(rows.value));
}

inline void bind_reduction(nb::module_& module) {
  nb::class_<Reduction>(module, "Reduction")
      .def("__init__",
           [](Reduction* self, const Problem& given, Reals row_lower, Reals row_upper, Reals lower,
              Reals upper, Reals inverse_weights, bool presolves) {
             const std::size_t m = given.m(), n = given.n();
             require(row_lower.size() == m && row_upper.size() == m && lower.size() == n &&
                         upper.size() == n,
                     "ragged bounds");
             require(inverse_weights.size() == n || inverse_weights.size() == 0, "ragged weights");
             Bounds bounds{to_reals(row_lower), to_reals(row_upper), to_reals(lower),
                           to_reals(upper)};
             const nb::gil_scoped_release released;
             new (self) Reduction(given, std::move(bounds), to_reals(inverse_weights), presolves);
           })
      .def_ro("problem", &Reduction::problem)
      .def("entries", [](const Reduction& self) { return entries_of(self.problem.rows); })
      .def("bounds",
           [](const Reduction& self) {
             const Bounds& bounds = self.bounds;
             return to_floats(bounds.row_lower, bounds.row_upper, bounds.lower, bounds.upper);
           })
      .def("row_weights",
           [](const Reduction& self) {
             return to_floats(self.problem.to_given, self.problem.to_unit);
           })
      .def("tightened",
           [](const Reduction& self) {
             return to_floats(self.tightened_lower, self.tightened_upper);
           })
      .def("scales",
           [](const Reduction& self) {
             return to_floats(self.row_norms, self.mapping.column_scales, self.mapping.row_factors);
           })
      .def(
          "reduce",
          [](const Reduction& self, const HeldPoints& given, const HeldPoints& reduced) {
            self.mapping.reduce(given, reduced.on(self.problem));
          },
          kNoGil)
      .def(
          "restore",
          [](const Reduction& self, const Problem& given_problem, const HeldPoints& given,
             const HeldPoints& reduced) {
            self.mapping.restore(given_problem, given.on(given_problem), self.problem,
                                 reduced.on(self.problem));
          },
          kNoGil);
}

}  // namespace gpuproj
