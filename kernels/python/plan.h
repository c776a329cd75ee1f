// The bindings of a plan, and of a call's run through it a chunk at a time.
#pragma once

#include <nanobind/stl/pair.h>
#include <nanobind/stl/shared_ptr.h>

#include "cpu/routes/switches.h"
#include "python/reduction.h"
#include "python/whole_calls.h"

namespace gpuproj {

// From a `Call` and a `Batch` of Python's.
inline CallRules to_rules(nb::handle call, nb::handle batch) {
  CallRules rules{nb::cast<double>(call.attr("tol")), nb::cast<double>(call.attr("aim"))};
  rules.floor_share = nb::cast<double>(call.attr("floor_share"));
  rules.most_steps = nb::cast<double>(call.attr("most_steps"));
  rules.counts_blur = nb::cast<bool>(call.attr("counts_blur"));
  rules.adapts = nb::cast<bool>(call.attr("adapts"));
  rules.describe(
      static_cast<int>(smaller<double>(nb::cast<double>(batch.attr("count")), INT32_MAX)),
      nb::len(nb::object(batch.attr("own_sides"))), nb::cast<bool>(batch.attr("has_start")),
      nb::cast<bool>(call.attr("is_last")));
  return rules;
}

// From an `Answers` of Python's, which must outlive them.
inline Outputs to_outputs(const HeldGiven& given, nb::handle answers) {
  const auto field = [&](const char* name, auto kind, int width) {
    return checked_data(nb::cast<Table<decltype(kind)>>(answers.attr(name), false), given.count,
                        width);
  };
  const AnyOutput x = nb::cast<AnyOutput>(answers.attr("x"), false);
  return {{checked_data(x, given.count, given.problem.n()), is_single(x),
           field("multipliers", 0.0, given.problem.m()), field("error", 0.0, 1),
           reinterpret_cast<Answers::Status*>(field("status", std::int8_t(), 1))},
          reinterpret_cast<Stage*>(field("stages", std::int8_t(), 1)),
          {field("counters", std::int32_t(), kCounters), kCounters}};
}

// Returns the number of points that solve(outputs, timeline) leaves, and its spans.
template <class Solve>
std::pair<int, nb::bytes> solve_into(const HeldGiven& given, nb::handle answers, Solve solve) {
  require(given.y.data, "the points are missing");
  const Outputs out = to_outputs(given, answers);
  Timeline timeline;
  const int left = without_gil([&] { return solve(out, timeline); });
  return {left, to_bytes(timeline)};
}

inline void bind_plan(nb::module_& module) {
  const nb::keep_alive<1, 2> keeps_first;
  nb::class_<ChunkLimits>(module, "ChunkLimits")
      .def(nb::init<double, double>(), nb::arg("work"), nb::arg("values"));
  nb::class_<Course>(module, "Course").def_ro("reduction", &Course::reduction);
  nb::class_<SharedObjective>(module, "SharedObjective")
      .def("__init__",
           [](SharedObjective* self, Reals weights, bool is_program) {
             new (self) SharedObjective{to_reals(weights), {}, is_program};
           })
      .def("__init__",
           [](SharedObjective* self, Reals diagonal, Indices rows, Indices columns, Reals values) {
             const int n = static_cast<int>(diagonal.size());
             new (self) SharedObjective{to_reals(diagonal), to_sparse(n, n, rows, columns, values),
                                        true, true};
           });
  nb::class_<Plan>(module, "Plan")
      .def(
          "__init__",
          [](Plan* self, const Problem& problem, const std::vector<Reals>& bounds,
             const SharedObjective& objective, const Lanes& lanes, bool has_entries,
             bool has_weights, bool has_metric, bool has_penalty, bool has_cost) {
            const std::size_t m = problem.m(), n = problem.n(), weights = objective.weights.size();
            require(bounds.size() == 4 && (!weights || weights == n), "ragged data");
            for (int k = 0; k < 4; ++k) checked_data(bounds[k], 1, k < 2 ? m : n);
            new (self) Plan(problem,
                            {to_reals(bounds[0]), to_reals(bounds[1]), to_reals(bounds[2]),
                             to_reals(bounds[3])},
                            objective,
                            {has_entries, has_weights, has_metric, has_penalty, has_cost}, lanes);
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg("entries"),
          nb::arg("weights") = false, nb::arg("metric") = false, nb::arg("penalty") = false,
          nb::arg("cost") = false, keeps_first)
      .def(
          "program_layout",
          [](const Plan& self, bool is_shallow) {
            return new ProgramLayout(
                self.problem, couplings_of(self.objective, self.terms, self.problem.n()),
                self.terms.has_entries, is_shallow ? Order::kShallow : Order::kSparsest);
          },
          kNoGil)
      .def("expected_work",
           [](const Plan& self, nb::handle call, nb::handle batch) {
             return self.expected_work(to_rules(call, batch));
           })
      .def_prop_ro("has_direct_kernel", &Plan::has_direct_kernel)
      .def(
          "course_for",
          [](Plan& self, bool rows_vary, bool columns_vary) {
            return self.course_for(rows_vary, columns_vary);
          },
          kNoGil)
      .def_prop_ro("courses_made", [](const Plan& self) { return self.courses_made.load(); });
  nb::class_<Survey>(module, "Survey")
      .def(nb::init<Plan&>(), keeps_first)
      .def(
          "notice", [](Survey& self, const HeldGiven& given) { return self.notice(given); }, kNoGil)
      .def("course", &Survey::course, kNoGil);

  nb::class_<Run>(module, "Run")
      .def(
          "__init__",
          [](Run* self, Plan& plan, nb::handle call, nb::handle batch, Stop& stop) {
            new (self) Run(plan, to_rules(call, batch), stop);
          },
          keeps_first, nb::keep_alive<1, 5>())
      .def_prop_ro("needs_course", &Run::needs_course)
      .def(
          "follow", [](Run& self, Course& course) { self.follow(course.shared_from_this()); },
          kNoGil)
      .def_prop_ro("route_name", &Run::route_name)
      .def_prop_ro("pilot_points", &Run::pilot_points)
      .def_prop_ro("work_per_point", &Run::work_per_point)
      .def_prop_ro("is_direct", &Run::is_direct)
      .def("is_one_chunk", &Run::is_one_chunk)
      .def("solve_alone",
           [](Run& self, const HeldGiven& given, bool is_warm, nb::handle answers, bool is_pilot) {
             return solve_into(given, answers, [&](const Outputs& out, Timeline& timeline) {
               return self.solve_alone(given, is_warm, is_pilot, out, timeline);
             });
           })
      .def("solve_in_turn",
           [](Run& self, const HeldGiven& given, bool is_warm, nb::handle answers, int turn) {
             return solve_into(given, answers, [&](const Outputs& out, Timeline& timeline) {
               return self.solve_in_turn(given, is_warm, turn, out, timeline);
             });
           })
      .def("retry",
           [](Run& self, const HeldGiven& given, bool is_warm, nb::handle answers, int care,
              double aim_share) {
             require(0 <= care && care <= static_cast<int>(Care::kPrecise),
                     "there is no such care");
             return solve_into(given, answers, [&](const Outputs& out, Timeline& timeline) {
               return self.retry(given, is_warm, Care{care}, aim_share, out, timeline);
             });
           })
      .def("solve_programs",
           [](Run& self, const HeldGiven& given, nb::handle answers, bool has_only_equalities) {
             return solve_into(given, answers, [&](const Outputs& out, Timeline& timeline) {
               return self.solve_programs(given, has_only_equalities, out, timeline);
             });
           })
      .def("finish", &Run::finish);

  nb::class_<Switches>(module, "Switches")
      .def_rw("direct_kernels", &Switches::direct_kernels)
      .def_rw("short_rows", &Switches::short_rows)
      .def_rw("shortlist", &Switches::shortlist)
      .def_rw("table", &Switches::table)
      .def_rw("programs", &Switches::programs)
      .def_rw("special_routes", &Switches::special_routes)
      .def_rw("chains", &Switches::chains)
      .def_rw("dense", &Switches::dense)
      .def_rw("sparsa", &Switches::sparsa)
      .def_rw("condensed", &Switches::condensed)
      .def_rw("lone_panels", &Switches::lone_panels)
      .def_rw("conjugate_gradients", &Switches::conjugate_gradients)
      .def_rw("separator_tree", &Switches::separator_tree)
      .def_rw("leaf_entries", &Switches::leaf_entries)
      .def_rw("forced_method", &Switches::forced_method)
      .def_rw("forced_steps", &Switches::forced_steps);
  module.attr("switches") = nb::cast(&switches, nb::rv_policy::reference);
}

}  // namespace gpuproj
