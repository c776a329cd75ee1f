// gpuproj._native. Its typed outline is gpuproj/_native/_kernels.pyi.
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "cpu/methods/affine_scaling/affine_scaling.h"
#include "cpu/methods/closed_forms/disjoint_rows.h"
#include "cpu/routes/lane_kernels.h"
#include "python/arrays.h"
#include "python/descent.h"
#include "python/face_factor.h"
#include "python/faces.h"
#include "python/metrics.h"
#include "python/plain_entries.h"
#include "python/plain_rows.h"
#include "python/plan.h"
#include "python/reduction.h"

namespace gpuproj {
namespace {

void bind_data(nb::module_& module) {
  nb::class_<Stop>(module, "Stop")
      .def("__init__", [](Stop* self, double seconds) { new (self) Stop(seconds, signal_raised); })
      .def("cancel", &Stop::cancel)
      .def("requested", [](Stop& self) { return without_gil([&] { return self.requested(); }); });

  nb::class_<Problem>(module, "Problem")
      .def("__init__",
           [](Problem* self, int n, Indices rows, Indices columns, Reals values, Reals to_given,
              Reals to_unit) {
             require(to_given.size() == to_unit.size(), "ragged row weights");
             const int m = static_cast<int>(to_given.size());
             new (self) Problem(to_sparse(m, n, rows, columns, values), to_reals(to_given),
                                to_reals(to_unit));
           })
      .def_prop_ro("shape", [](const Problem& self) { return nb::make_tuple(self.m(), self.n()); })
      .def_prop_ro("block_count", [](const Problem& self) { return self.blocks.count; })
      .def("with_blocks_of",
           [](const Problem& self, const Problem& larger) {
             require(larger.m() >= self.m() && larger.n() >= self.n(), "the other is smaller");
             Problem joined = self;
             joined.blocks = larger.blocks;
             joined.blocks.of_row.resize(self.m());
             joined.blocks.of_column.resize(self.n());
             return joined;
           })
      .def("blocks", [](const Problem& self) {
        return nb::make_tuple(to_numpy<std::int64_t>(self.blocks.of_row),
                              to_numpy<std::int64_t>(self.blocks.of_column));
      });

  nb::class_<VariableTable>(module, "VariableTable")
      .def_prop_ro("height", &VariableTable::height)
      .def_prop_ro("width", &VariableTable::width)
      .def("arrays", [](const VariableTable& self) {
        return nb::make_tuple(to_numpy<int>(self.rows), to_numpy<int>(self.coupling_rows),
                              to_numpy<int>(self.variables), to_numpy<double>(self.row_entries),
                              to_numpy<double>(self.column_entries));
      });
  module.def("find_table", find_table, nb::arg(), nb::arg("most_width") = kMostTableWidth, kNoGil);
}

void bind_lanes(nb::module_& module) {
  nb::class_<LaneKernels>(module, "LaneKernels")
      .def_ro("name", &LaneKernels::name)
      .def_ro("lanes", &LaneKernels::lanes);
  nb::class_<Lanes>(module, "Lanes").def(nb::init<const LaneKernels*, const LaneKernels*>());
  module.def("available_lane_kernels", available_lane_kernels, nb::rv_policy::reference);
}

void bind_steps(nb::module_& module) {
  // Projects y onto the problem's one equality in that box. Returns the row's multiplier, or None
  // where the target is at an end of the row's range, to within rounding.
  module.def(
      "solve_knapsack",
      [](const Problem& problem, Reals y, Reals lower, Reals upper, double target, double size,
         Vector<double> x) {
        require(problem.m() == 1, "a knapsack has one row");
        const int n = problem.n();
        double multiplier = 0;
        Outcome outcome = kPending;
        std::int32_t counters[kCounters] = {};
        Points one{};
        one.count = 1, one.size = &size, one.outcome = &outcome;
        one.y = {checked_data(y, 1, n), n}, one.x = {checked_data(x, 1, n), n};
        one.lower = {checked_data(lower, 1, n), 0}, one.upper = {checked_data(upper, 1, n), 0};
        one.row_lower = one.row_upper = {&target, 0};
        one.multipliers = {&multiplier, 1}, one.counters = {counters, kCounters};
        Stop never(kInfinity);
        solve_disjoint_rows(problem, one, never);
        return outcome == kPending ? std::nullopt : std::optional(multiplier);
      },
      kNoGil);

  module.def(
      "affine_scaling_direction", [](Reals x, Reals gradient, Reals lower, Reals upper, double step,
                                     double multiplier, Vector<double> direction) {
        const std::size_t size = x.size();
        require(size > 0 && gradient.size() == size && lower.size() == size &&
                    upper.size() == size && direction.size() == size,
                "ragged vectors");
        return affine_scaling_direction(
            {static_cast<int>(size), x.data(), gradient.data(), lower.data(), upper.data(), step},
            multiplier, direction.data());
      });
}

void bind_factors(nb::module_& module) {
  nb::class_<Analysis>(module, "Analysis")
      .def("__init__",
           [](Analysis* self, const Problem& problem, Indices dense_columns, bool orders) {
             const ReleasedGil released;
             new (self) Analysis(problem, to_indices(dense_columns),
                                 orders ? Order::kSparsest : Order::kAsGiven);
           })
      .def_ro("order", &Analysis::order)
      .def_ro("dense_columns", &Analysis::dense_columns)
      .def("device_tables",
           [](const Analysis& self) { return to_dict(DeviceTables::of_factor(self)); })
      .def_ro("factor_entries", &Analysis::factor_entries)
      .def_ro("factor_flops", &Analysis::factor_flops);

  nb::class_<Ordering>(module, "Ordering")
      .def(
          "__init__",
          [](Ordering* self, const Problem& problem, bool is_shallow) {
            new (self) Ordering(problem, false, is_shallow ? Order::kShallow : Order::kSparsest);
          },
          nb::arg("problem"), nb::arg("is_shallow") = false, kNoGil)
      .def_ro("shift", &Ordering::shift)
      .def_ro("products", &Ordering::products)
      .def_prop_ro("analysis", [](const Ordering& self) { return self.analysis.get(); });

  nb::class_<ProgramLayout>(module, "ProgramLayout")
      .def("device_tables",
           [](const ProgramLayout& self) { return to_dict(DeviceTables::of_program(self)); })
      .def_ro("ordering", &ProgramLayout::ordering)
      .def_ro("given", &ProgramLayout::given);

  nb::class_<FaceFactor>(module, "Factor")
      .def(nb::init<const Analysis&, double>(), nb::keep_alive<1, 2>())
      .def("refactorize", &FaceFactor::refactorize)
      .def("modify", &FaceFactor::modify)
      .def("solve", &FaceFactor::solve);
  module.def("cholmod_version", cholmod_version_text);
  module.def("blas_description", blas_description);
}

}  // namespace
}  // namespace gpuproj

NB_MODULE(_kernels, module) {
  // Graphs and caches of other libraries rightly hold our objects until the process ends.
  nanobind::set_leak_warnings(false);
  gpuproj::bind_data(module);
  gpuproj::bind_reduction(module);
  gpuproj::bind_plain_entries(module);
  gpuproj::bind_plain_rows(module);
  gpuproj::bind_lanes(module);
  gpuproj::bind_arguments(module);
  gpuproj::bind_descent(module);
  gpuproj::bind_metrics(module);
  gpuproj::bind_faces(module);
  gpuproj::bind_factors(module);
  gpuproj::bind_steps(module);
  gpuproj::bind_plan(module);
  gpuproj::bind_whole_calls(module);
}
