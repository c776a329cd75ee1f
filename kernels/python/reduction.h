// The bindings of presolve's result, and of the way to it and back.
#pragma once

#include "cpu/calls/device_tables.h"
#include "cpu/certificate/certifier.h"
#include "cpu/certificate/origin.h"
#include "cpu/routes/lane_kernels.h"
#include "python/arguments.h"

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

inline void bind_reduction(nb::module_& module) {
  using Data = Table<const double>;
  nb::class_<HeldGiven>(module, "Given")
      .def(nb::init<const Problem&, int, const nb::dict&, int>(), nb::keep_alive<1, 2>())
      .def(
          "errors",
          [](const HeldGiven& self, const Lanes& builds, const Data& x, const Data& multipliers,
             const Reals& inverse_weights, const Table<double>& errors,
             const std::optional<Data>& origins) {
            const Problem& problem = self.problem;
            const std::ptrdiff_t m = problem.m(), n = problem.n(), count = self.count;
            const double* const weights =
                inverse_weights.size() ? checked_data(inverse_weights, 1, n) : nullptr;
            const auto [certifier, lanes] =
                origins ? std::pair(make_lone_certifier(problem, weights), 1)
                        : builds.certifier_for(problem, self, weights);
            Candidate tile[kMostLanes];
            Errors found[kMostLanes];
            for (int first = 0; first < count; first += lanes) {
              const int taken = std::min<int>(lanes, count - first);
              for (int lane = 0, point = first; lane < taken; ++lane, ++point) {
                Candidate& each = tile[lane];
                each.given.read(self, problem, point);
                each.x = checked_data(x, count, n) + point * n;
                each.multipliers = checked_data(multipliers, count, m) + point * m;
                if (!origins) continue;
                each.origins = checked_data(*origins, 2 * count, n) + point * n;
                each.origin_terms = each.origins + count * n;
              }
              certifier->measure(tile, taken, found);
              for (int lane = 0; lane < taken; ++lane) {
                checked_data(errors, 2, count)[first + lane] = found[lane].backward;
                errors.data()[count + first + lane] = found[lane].whole;
              }
            }
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), kNoGil)
      .def(
          "move_origins",
          [](const HeldGiven& self, const Reals& weights, const Data& multipliers,
             const Table<double>& moved) {
            const Problem& problem = self.problem;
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
      .def_ro("problem", &Reduction::problem)
      .def("entries", [](const Reduction& self) { return entries_of(self.problem.rows); })
      .def("row_weights",
           [](const Reduction& self) {
             return to_floats(self.problem.to_given, self.problem.to_unit);
           })
      .def("device_tables", [](const Reduction& self, const Problem& given) {
        return to_dict(DeviceTables::of_mapping(given, self));
      });
}

}  // namespace gpuproj
