// The way in for a call that is one chunk of usual arrays. It crosses into native code once.
#pragma once

#include <unordered_map>

#include "cpu/calls/run.h"
#include "python/arguments.h"

namespace gpuproj {

inline nb::bytes to_bytes(const Timeline& timeline) {
  return nb::bytes(timeline.spans().data(), timeline.spans().size() * sizeof(Timeline::Span));
}

// A projector's plans, by the arguments that choose them.
class WholeCalls {
 public:
  // It declines a call for which a GPU could be better: one with over `most_work`, and
  // `work_a_byte` more for each byte that would have to move. If it `limits_blas`, it also declines
  // those in which BLAS would start threads.
  WholeCalls(double tol, double aim, ChunkLimits limits, double most_work, double work_a_byte,
             bool limits_blas)
      : tol_(tol),
        aim_(aim),
        limits_(limits),
        most_work_(most_work),
        work_a_byte_(work_a_byte),
        limits_blas_(limits_blas) {
    const nb::module_ numpy = nb::module_::import_("numpy");
    array_type_ = numpy.attr("ndarray");
    empty_like_ = numpy.attr("empty_like");
  }

  // For calls that bring the arguments of those names. Returns whether that is news.
  bool add(nb::handle names, nb::handle_t<Plan> plan) {
    unsigned key = 0;
    for (std::size_t k = 0; k < declared_arguments.size(); ++k) {
      const Argument& argument = declared_arguments[k];
      if (argument.chooses_plan && nb::cast<bool>(names.attr("__contains__")(argument.name)))
        key |= 1u << k;
    }
    return !std::exchange(plans_[key], nb::borrow(plan)).is(plan);
  }

  // `others` are the arguments between Y and the start, in the table's order. It returns None if it
  // declines, and otherwise the `Packed` of gpuproj/_call/packed.py.
  nb::object run(nb::handle y, const nb::tuple& others, nb::handle start, nb::handle time_limit,
                 bool finds_sides, bool is_last) {
    const double seconds = time_limit.is_none() ? kInfinity
                           : PyFloat_CheckExact(time_limit.ptr())
                               ? PyFloat_AS_DOUBLE(time_limit.ptr())
                               : 0;
    if (plans_.empty() || !(seconds > 0)) return nb::none();
    const std::size_t last = declared_arguments.size() - 1;
    require(others.size() < last, "there are more arguments than the table has");
    nb::handle values[kMostArguments];
    for (std::size_t k = 1; k < last; ++k)
      values[k] = k <= others.size() ? PyTuple_GET_ITEM(others.ptr(), k - 1) : Py_None;
    values[0] = y, values[last] = start;
    CallArrays arrays;
    const auto found =
        arrays.open(values, array_type_) ? plans_.find(arrays.plan_key) : plans_.end();
    if (found == plans_.end()) return nb::none();
    const nb::object held = found->second;  // another thread may replace it
    Plan& plan = *nb::inst_ptr<Plan>(held);
    if (!arrays.read(plan.problem, plan.bounds)) return nb::none();
    const Given& given = arrays.given;
    CallRules rules{tol_, aim_};
    rules.describe(given.count, given.own_sides, given.start.data, is_last);
    const double size = 1.0 * given.count * (plan.problem.m() + plan.problem.n());
    const double bytes = 8.0 * (plan.problem.m() + (given.y.is_single ? 1 : 2) * plan.problem.n());
    if (given.count * (plan.expected_work(rules) - work_a_byte_ * bytes) > most_work_ ||
        (size > limits_.values && given.count > 1))
      return nb::none();
    return solve(plan, rules, given, y, seconds, finds_sides);
  }

 private:
  nb::object solve(Plan& plan, const CallRules& rules, const Given& given, nb::handle y,
                   double seconds, bool finds_sides) const {
    const Problem& problem = plan.problem;
    const std::ptrdiff_t count = given.count, m = problem.m(), n = problem.n();
    const nb::object x = empty_like_(y);
    const nb::object rest = nb::steal(
        PyByteArray_FromStringAndSize(nullptr, count * (8 * m + 26 + finds_sides * (m + n))));
    Buffer x_buffer;
    if (!rest.is_valid() || !x_buffer.open(x)) throw std::bad_alloc();
    double *const multipliers = reinterpret_cast<double*>(PyByteArray_AS_STRING(rest.ptr())),
                  *const errors = multipliers + count * m;
    auto* const counters = reinterpret_cast<std::int32_t*>(errors + count);
    auto* const stages = reinterpret_cast<Stage*>(counters + count * kCounters);
    auto* const status = reinterpret_cast<Answers::Status*>(stages + count);
    std::fill_n(counters, count * kCounters, 0);
    std::fill_n(stages, count, Stage::kNone);
    std::fill_n(status, count, Answers::kTimeLimit);

    Stop stop(seconds, signal_raised);
    Timeline timeline;
    const char* route = nullptr;
    const int left = without_gil([&] {
      Run run(plan, rules, stop);
      if (run.needs_course()) {
        Survey survey(plan);
        survey.notice(given);
        run.follow(given.own_sides || given.penalty.data ? survey.course()
                                                         : plan.course_for(false, false));
        timeline.add(Stage::kPrepare);
      }
      if (!run.is_one_chunk(limits_) || (limits_blas_ && run.calls_blas())) return run.finish(), 0;
      route = run.route_name();
      const Answers answers{x_buffer.data(), given.y.is_single, multipliers, errors, status};
      const int unsolved = run.solve_alone(given, rules.has_start, false,
                                           {answers, stages, {counters, kCounters}}, timeline);
      run.finish();
      if (finds_sides && !unsolved)
        find_sides(problem, given, {answers.x, n, answers.is_single}, {multipliers, m},
                   {reinterpret_cast<Side*>(status + count), m + n});
      return unsolved;
    });
    if (!route) return nb::none();
    return nb::make_tuple(left, x, rest, to_bytes(timeline), route, m);
  }

  const double tol_, aim_;
  const ChunkLimits limits_;
  const double most_work_, work_a_byte_;
  const bool limits_blas_;
  nb::object array_type_, empty_like_;
  std::unordered_map<unsigned, nb::object> plans_;
};

inline void bind_whole_calls(nb::module_& module) {
  const auto any = nb::arg().none();
  nb::class_<WholeCalls>(module, "WholeCalls")
      .def(nb::init<double, double, ChunkLimits, double, double, bool>(), nb::arg("tol"),
           nb::arg("aim"), nb::arg("limits"), nb::arg("most_work"), nb::arg("work_a_byte"),
           nb::arg("limits_blas"))
      .def("add", &WholeCalls::add)
      .def("run", &WholeCalls::run, any, nb::arg(), any, any, nb::arg(), nb::arg());
}

}  // namespace gpuproj
