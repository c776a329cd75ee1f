// The bindings of presolve's result, and of the way to it and back.
#pragma once

#include "cpu/calls/device_tables.h"
#include "cpu/certificate/certifier.h"
#include "cpu/certificate/origin.h"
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

inline nb::dict to_dict(const DeviceTables& tables) {
  nb::dict found;
  for (const auto& [name, values] : tables.indices) found[name.c_str()] = to_numpy<int>(values);
  for (const auto& [name, values] : tables.reals) found[name.c_str()] = to_numpy<double>(values);
  return found;
}

inline Answers to_answers(const HeldGiven& given, const AnyOutput& x,
                          const Table<double>& multipliers, const Vector<double>& errors,
                          const Vector<std::int8_t>& status) {
  const int count = given.count;
  return {checked_data(x, count, given.problem->n()), is_single(x),
          checked_data(multipliers, count, given.problem->m()), checked_data(errors, count, 1),
          reinterpret_cast<Answers::Status*>(checked_data(status, count, 1))};
}

using Marks = Vector<const bool>;

inline Bounds to_bounds(const Problem& problem, const Reals& row_lower, const Reals& row_upper,
                        const Reals& lower, const Reals& upper) {
  const std::size_t m = problem.m(), n = problem.n();
  require(row_lower.size() == m && row_upper.size() == m && lower.size() == n && upper.size() == n,
          "ragged bounds");
  return {to_reals(row_lower), to_reals(row_upper), to_reals(lower), to_reals(upper)};
}

inline Varying to_varying(const Problem& problem, const Marks& rows, const Marks& columns) {
  const bool *const by_row = checked_data(rows, 1, problem.m()), *const by_column = checked_data(
                                                                     columns, 1, problem.n());
  return {{by_row, by_row + problem.m()}, {by_column, by_column + problem.n()}};
}

inline void bind_reduction(nb::module_& module) {
  using Data = Table<const double>;
  using Optional = std::optional<AnyTable>;
  nb::class_<HeldGiven>(module, "Given")
      .def(
          "__init__",
          [](HeldGiven* self, const Problem& problem, AnyTable y, AnyTable row_lower,
             AnyTable row_upper, AnyTable lower, AnyTable upper, Optional entries, Optional start,
             Optional weights, Optional metric, Optional penalty) {
            require(y.ndim() == 2, "y is not a table");
            HeldGiven given{};
            given.problem = &problem;
            given.count = static_cast<int>(y.shape(0));
            const auto hold = [&](const Optional& table, int width) {
              if (table) given.owners.push_back(*table);
              const Input input = to_input(table, given.count, width);
              require(input.stride || !input.is_single, "a shared vector is not float64");
              return input;
            };
            given.y = hold(y, problem.n());
            given.row_lower = hold(row_lower, problem.m());
            given.row_upper = hold(row_upper, problem.m());
            given.lower = hold(lower, problem.n());
            given.upper = hold(upper, problem.n());
            given.entries = hold(entries, problem.rows.entries());
            given.start = hold(start, problem.m());
            given.weights = hold(weights, problem.n());
            if (metric) given.metric = hold(metric, problem.n() * problem.n());
            given.penalty = hold(penalty, problem.m());
            new (self) HeldGiven(std::move(given));
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(),
          nb::arg().none(), nb::arg().none(), nb::arg().none(), nb::arg().none(),
          nb::keep_alive<1, 2>())
      .def(
          "errors",
          [](const HeldGiven& self, const Data& x, const Data& multipliers,
             const Reals& inverse_weights, const Table<double>& errors,
             const std::optional<Data>& origins) {
            const Problem& problem = *self.problem;
            const std::ptrdiff_t m = problem.m(), n = problem.n(), count = self.count;
            const auto certifier = make_lone_certifier(
                problem, inverse_weights.size() ? checked_data(inverse_weights, 1, n) : nullptr);
            Candidate each;
            for (int point = 0; point < count; ++point) {
              each.given.read(self, problem, point);
              each.x = checked_data(x, count, n) + point * n;
              each.multipliers = checked_data(multipliers, count, m) + point * m;
              if (origins) {
                each.origins = checked_data(*origins, 2 * count, n) + point * n;
                each.origin_terms = each.origins + count * n;
              }
              Errors error;
              certifier->measure(&each, 1, &error);
              checked_data(errors, 2, count)[point] = error.backward;
              errors.data()[count + point] = error.whole;
            }
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), kNoGil)
      .def(
          "move_origins",
          [](const HeldGiven& self, const Reals& weights, const Data& multipliers,
             const Table<double>& moved) {
            const Problem& problem = *self.problem;
            const std::ptrdiff_t m = problem.m(), n = problem.n();
            require(multipliers.ndim() == 3, "the multipliers lack an axis");
            const int parts = static_cast<int>(multipliers.shape(1));
            GivenPoint own;
            for (int point = 0; point < self.count; ++point) {
              own.read(self, problem, point);
              move_origin(problem, own.entries,
                          weights.size() ? checked_data(weights, 1, n) : own.weights, own.y,
                          checked_data(multipliers, self.count, parts * m) + point * parts * m,
                          parts, checked_data(moved, self.count, n) + point * n);
            }
          },
          kNoGil);

  nb::class_<Reduction>(module, "Reduction")
      .def("__init__",
           [](Reduction* self, const Problem& given, Reals row_lower, Reals row_upper, Reals lower,
              Reals upper, Reals inverse_weights, Marks varying_rows, Marks varying_columns) {
             const std::size_t weights = inverse_weights.size();
             require(weights == 0 || static_cast<int>(weights) == given.n(), "ragged weights");
             Bounds bounds = to_bounds(given, row_lower, row_upper, lower, upper);
             const Varying varying = to_varying(given, varying_rows, varying_columns);
             const ReleasedGil released;
             new (self) Reduction(given, std::move(bounds), to_reals(inverse_weights), varying);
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
      .def("device_tables",
           [](const Reduction& self, const Problem& given) {
             return to_dict(DeviceTables::of_mapping(given, self));
           })
      .def("varying_columns",
           [](const Reduction& self) { return to_numpy<std::int64_t>(self.varying_columns()); });
}

}  // namespace gpuproj
