// gpuproj._native. Its typed outline is gpuproj/_native/_kernels.pyi.
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "cpu/calls/lane_kernels.h"
#include "cpu/methods/affine_scaling/affine_scaling.h"
#include "cpu/methods/closed_forms/disjoint_rows.h"
#include "cpu/reduction/taming.h"
#include "python/arrays.h"
#include "python/descent.h"
#include "python/direct.h"
#include "python/face_factor.h"
#include "python/faces.h"
#include "python/plain_entries.h"
#include "python/plain_rows.h"
#include "python/prepared.h"
#include "python/reduction.h"
#include "python/routes.h"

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

  using Data = Table<const double>;
  nb::class_<HeldPoints>(module, "Points")
      .def(
          "__init__",
          [](HeldPoints* self, const Problem& problem, Data y, Data row_lower, Data row_upper,
             Data lower, Data upper, Data size, Table<double> x, Table<double> multipliers,
             Table<std::int8_t> outcome, Table<std::int32_t> counters, std::optional<Data> entries,
             std::optional<Data> penalty) {
            HeldPoints points;
            const int m = points.m = problem.m(), n = points.n = problem.n();
            points.count = static_cast<int>(outcome.size());
            points.y = points.hold(y, n);
            points.row_lower = points.hold(row_lower, m);
            points.row_upper = points.hold(row_upper, m);
            points.lower = points.hold(lower, n);
            points.upper = points.hold(upper, n);
            points.size = points.hold(size, points.count).data;
            points.x = points.hold(x, n);
            points.multipliers = points.hold(multipliers, m);
            points.outcome = reinterpret_cast<Outcome*>(points.hold(outcome, 1).data);
            points.counters = points.hold(counters, kCounters);
            if (entries && entries->size())
              points.entries = points.hold(*entries, problem.rows.entries());
            if (penalty && penalty->size()) points.penalty = points.hold(*penalty, m);
            new (self) HeldPoints(std::move(points));
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
          nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg().none())
      .def("pending", [](const HeldPoints& self, int head) {
        return std::count(self.outcome, self.outcome + std::clamp(head, 0, self.count), kPending);
      });
}

void bind_lanes(nb::module_& module) {
  nb::class_<LaneKernels>(module, "LaneKernels")
      .def_ro("name", &LaneKernels::name)
      .def_ro("lanes", &LaneKernels::lanes);
  nb::class_<Lanes>(module, "Lanes").def(nb::init<const LaneKernels*, const LaneKernels*>());
  module.def("available_lane_kernels", available_lane_kernels, nb::rv_policy::reference);
}

void bind_taming(nb::module_& module) {
  module.def(
      "measure_blocks",
      [](const Problem& problem, const HeldPoints& points, double reach,
         const Table<double>& sizes) {
        return measure_blocks(problem, points.on(problem), reach,
                              checked_data(sizes, points.count, problem.blocks.count));
      },
      kNoGil);
  module.def(
      "tame_masks",
      [](const Problem& problem, const HeldPoints& points, double reach, const Table<double>& sizes,
         const Table<double>& y, const Table<double>& lifts, const Table<bool>& is_cut) {
        tame_masks(problem, points.on(problem), reach,
                   checked_data(sizes, points.count, problem.blocks.count),
                   checked_data(y, points.count, problem.n()),
                   checked_data(lifts, points.count, problem.m()),
                   checked_data(is_cut, points.count, problem.n()));
      },
      kNoGil);
  module.def(
      "drop_absurd_starts",
      [](const Problem& problem, const HeldPoints& points, const Table<double>& sizes) {
        drop_absurd_starts(problem, points.on(problem),
                           checked_data(sizes, points.count, problem.blocks.count));
      },
      kNoGil);
}

void bind_steps(nb::module_& module) {
  module.def("solve_disjoint_rows",
             [](const Problem& problem, const HeldPoints& points, Stop& stop) {
               run_without_gil([&] { solve_disjoint_rows(problem, points.on(problem), stop); });
             });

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
             new (self) Analysis(problem, to_indices(dense_columns), orders);
           })
      .def_ro("order", &Analysis::order)
      .def("parents", &Analysis::parents)
      .def("device_tables",
           [](const Analysis& self) { return to_dict(DeviceTables::of_factor(self)); })
      .def_ro("factor_entries", &Analysis::factor_entries)
      .def_ro("factor_flops", &Analysis::factor_flops);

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
  gpuproj::bind_taming(module);
  gpuproj::bind_descent(module);
  gpuproj::bind_direct(module);
  gpuproj::bind_faces(module);
  gpuproj::bind_routes(module);
  gpuproj::bind_factors(module);
  gpuproj::bind_steps(module);
  gpuproj::bind_work(module);
  gpuproj::bind_methods(module);
  gpuproj::bind_prepared(module);
}
