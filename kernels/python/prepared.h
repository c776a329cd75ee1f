// A projector's prepared calls. Whatever is unusual about a call's arrays is left for Python.
#pragma once

#include <array>
#include <unordered_map>

#include "cpu/calls/prepared.h"
#include "python/buffer.h"
#include "python/gil.h"
#include "python/work.h"

namespace gpuproj {

// The arrays of one call: Y, the four bounds, A, entries, the weights, the metric, the penalty and
// the start.
class CallArrays {
 public:
  enum Place { kY, kFirstBound, kA = 5, kEntries, kWeights, kMetric, kPenalty, kStart, kPlaces };
  using Arguments = std::array<nb::handle, kPlaces>;

  // Returns a number for the kind of call, or 0 if no plan can take it.
  std::uint64_t open(const Arguments& arguments, nb::handle array_type) {
    std::uint64_t kind = 0;
    for (int k = 0; k < kPlaces; ++k) {
      kind <<= 2;
      if (arguments[k].is_none() && k != kY) continue;
      Buffer& own = buffers_[k];
      if (!arguments[k].type().is(array_type) || !own.open(arguments[k]) || !own.is_real())
        return 0;
      const int leading = own.axes() - (k == kA || k == kMetric ? 2 : 1);
      if (leading < 0) return 0;
      const bool is_own = leading == y().axes() - 1 && own.leads_like(y(), leading);
      if (!is_own && (leading > 0 || k == kA || k == kEntries || k == kStart)) return 0;
      kind |= forms_[k] = is_own ? kOwn : kShared;
    }
    if (y().size() == 0 || y().size() > INT32_MAX) return 0;
    count = static_cast<int>(y().size() / width(kY));
    // The best method depends on the size of the batch, but only roughly.
    return kind << 8 | (count == 1 ? 0 : 32 - __builtin_clz(count - 1));
  }

  // Returns whether the arrays have the polyhedron's widths.
  bool read(const Setting& setting, Given& given, int& own_sides) {
    const Problem& problem = setting.problem;
    const int m = problem.m(), n = problem.n(), entries = problem.rows.entries();
    const int widths[] = {n, m, m, n, n, n, entries, n, n, m, m};
    for (int k = 0; k < kPlaces; ++k) {
      if (forms_[k] && width(k) != widths[k]) return false;
    }
    if (forms_[kA] && buffers_[kA].size() != static_cast<Py_ssize_t>(count) * entries) return false;
    const Buffer& metric = buffers_[kMetric];
    if (forms_[kMetric] && metric.length(metric.axes() - 2) != n) return false;
    given = {count,
             input(kY, n),
             {},
             {},
             {},
             {},
             input(forms_[kA] ? kA : kEntries, entries),
             input(kStart, m),
             input(kWeights, n),
             input(kMetric, forms_[kMetric] ? n * n : 0),
             input(kPenalty, m)};
    const Bounds& bounds = setting.bounds;
    const std::vector<double>* const usual[] = {&bounds.row_lower, &bounds.row_upper, &bounds.lower,
                                                &bounds.upper};
    Input* const sides[] = {&given.row_lower, &given.row_upper, &given.lower, &given.upper};
    own_sides = 0;
    for (int side = 0, k = kFirstBound; side < 4; ++side, ++k) {
      own_sides |= (forms_[k] != 0) << side;
      *sides[side] = forms_[k] ? input(k, widths[k]) : Input{usual[side]->data()};
    }
    return true;
  }

  const Buffer& y() const { return buffers_[kY]; }

  int count = 0;

 private:
  enum Form : char { kAbsent, kShared, kOwn };

  Py_ssize_t width(int k) const { return buffers_[k].length(buffers_[k].axes() - 1); }

  // What the points share goes in float64, and a bound or a penalty with its infinities in place.
  Input input(int k, int stride) {
    if (!forms_[k] || !stride) return {};
    const Input own{buffers_[k].data(), stride, buffers_[k].is_single()};
    if (forms_[k] == kOwn) return own;
    std::vector<double>& room = shared_[k];
    const double* const values = own.read(0, stride, room);
    if (k == kWeights || k == kMetric) return {values};
    room.resize(stride);
    std::transform(values, values + stride, room.begin(), as_bound<double>);
    return {room.data()};
  }

  Buffer buffers_[kPlaces];
  Form forms_[kPlaces] = {};
  std::vector<double> shared_[kPlaces];
};

class PreparedCalls {
 public:
  PreparedCalls() {
    const nb::module_ numpy = nb::module_::import_("numpy");
    array_type_ = numpy.attr("ndarray");
    empty_like_ = numpy.attr("empty_like");
  }

  void add(const CallArrays::Arguments& arguments, nb::object plan, nb::object label) {
    if (const std::uint64_t kind = CallArrays().open(arguments, array_type_))
      plans_[kind] = {std::move(plan), std::move(label)};
  }

  // Returns None, or the number of points that are left, x, the other answers in one piece, the
  // spans and the plan's label. gpuproj/_call/packed.py has the order in that piece.
  nb::object run(const CallArrays::Arguments& arguments, nb::handle time_limit, bool finds_sides) {
    const double seconds = time_limit.is_none() ? kInfinity
                           : PyFloat_CheckExact(time_limit.ptr())
                               ? PyFloat_AS_DOUBLE(time_limit.ptr())
                               : 0;
    if (plans_.empty() || !(seconds > 0)) return nb::none();
    CallArrays arrays;
    const auto found = plans_.find(arrays.open(arguments, array_type_));
    if (found == plans_.end()) return nb::none();
    const Entry entry = found->second;  // another thread may replace it
    Prepared& plan = *nb::inst_ptr<Prepared>(entry.plan);
    Given given;
    int own_sides;
    if (!arrays.read(plan.setting, given, own_sides)) return nb::none();

    const Problem& problem = plan.setting.problem;
    const std::size_t count = given.count, m = problem.m(), width = finds_sides * (m + problem.n());
    const nb::object x = empty_like_(arguments[CallArrays::kY]);
    const nb::object rest =
        nb::steal(PyByteArray_FromStringAndSize(nullptr, count * (8 * m + 26 + width)));
    Buffer room;
    if (!rest.is_valid() || !room.open(x)) throw std::bad_alloc();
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
    const int left = without_gil([&] {
      const Answers answers{room.data(), given.y.is_single, multipliers, errors, status};
      const int unsolved =
          plan.run(given, own_sides, {answers, stages, {counters, kCounters}}, stop, timeline);
      if (unsolved || !finds_sides) return unsolved;
      given.y.data = room.data();
      given.start = {m ? multipliers : nullptr, static_cast<std::ptrdiff_t>(m)};
      find_sides(problem, given,
                 {reinterpret_cast<Side*>(status + count), static_cast<std::ptrdiff_t>(width)});
      return 0;
    });
    return nb::make_tuple(left, x, rest, to_bytes(timeline), entry.label);
  }

 private:
  struct Entry {
    nb::object plan, label;
  };

  nb::object array_type_, empty_like_;
  std::unordered_map<std::uint64_t, Entry> plans_;
};

inline void bind_prepared(nb::module_& module) {
  nb::class_<Setting>(module, "Setting")
      .def(
          "__init__",
          [](Setting* self, const Problem& problem, Reals row_lower, Reals row_upper, Reals lower,
             Reals upper, Reals inverse_weights, double tol, double aim, const Lanes& lanes) {
            new (self) Setting{problem,
                               to_bounds(problem, row_lower, row_upper, lower, upper),
                               to_reals(inverse_weights),
                               tol,
                               aim,
                               lanes};
          },
          nb::keep_alive<1, 2>());
  nb::class_<OrdinaryScale>(module, "OrdinaryScale")
      .def(nb::init<double, double, double, double>());

  nb::class_<Prepared>(module, "Prepared")
      .def(
          "__init__",
          [](Prepared* self, const Setting& setting, int kernel, int stage) {
            new (self) Prepared(setting, DirectKernel{kernel}, static_cast<Stage>(stage));
          },
          nb::keep_alive<1, 2>())
      .def(
          "__init__",
          [](Prepared* self, const Setting& setting, const Reduction& reduction, Marks rows,
             Marks columns, Route& route, std::optional<OrdinaryScale> scale) {
            new (self) Prepared(setting, reduction, to_varying(setting.problem, rows, columns),
                                route, scale);
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(),
          nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>(), nb::keep_alive<1, 6>());

  const auto to_arguments = [](nb::handle y, const nb::tuple& own, nb::handle start) {
    CallArrays::Arguments arguments;
    arguments.fill(Py_None);
    arguments[CallArrays::kY] = y;
    arguments[CallArrays::kStart] = start;
    for (std::size_t k = 0; k < std::min<std::size_t>(own.size(), CallArrays::kStart - 1); ++k)
      arguments[k + 1] = own[k];
    return arguments;
  };
  const auto any = nb::arg().none();
  nb::class_<PreparedCalls>(module, "PreparedCalls")
      .def(nb::init<>())
      .def(
          "add",
          [=](PreparedCalls& self, nb::handle y, const nb::tuple& own, nb::handle start,
              nb::handle_t<Prepared> plan, nb::object label) {
            self.add(to_arguments(y, own, start), nb::borrow(plan), std::move(label));
          },
          any, nb::arg(), any, nb::arg(), nb::arg())
      .def(
          "run",
          [=](PreparedCalls& self, nb::handle y, const nb::tuple& own, nb::handle start,
              nb::handle time_limit, bool finds_sides) {
            return self.run(to_arguments(y, own, start), time_limit, finds_sides);
          },
          any, nb::arg(), any, any, nb::arg());
}

}  // namespace gpuproj
