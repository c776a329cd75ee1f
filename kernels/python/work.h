// The bindings of a chunk in a reduced problem.
#pragma once

#include "cpu/calls/reduced_chunk.h"
#include "cpu/calls/work.h"
#include "python/reduction.h"

namespace gpuproj {

struct HeldWork : Work {
  const Work& on(const Problem& problem) const { return held.on(problem), *this; }

  HeldPoints held;
  Vector<std::int8_t> held_stages;
};

inline nb::bytes to_bytes(const Timeline& timeline) {
  return nb::bytes(timeline.spans().data(), timeline.spans().size() * sizeof(Timeline::Span));
}

// One vector where the points share it, and else a table.
template <class Value>
nb::object view_of(PerPoint<Value> table, std::size_t count, std::size_t width, nb::handle owner,
                   bool may_share = false) {
  static std::remove_const_t<Value> none;  // NumPy needs an address even for no values
  using Array = nb::ndarray<nb::numpy, std::remove_const_t<Value>>;
  auto* const data = table.data ? const_cast<std::remove_const_t<Value>*>(table.data) : &none;
  return nb::cast(may_share && !table.stride ? Array(data, {width}, owner)
                                             : Array(data, {count, width}, owner));
}

inline void bind_work(nb::module_& module) {
  nb::class_<Timeline>(module, "Timeline").def(nb::init<>()).def("spans", to_bytes);

  nb::class_<HeldWork>(module, "Work")
      .def(
          "__init__",
          [](HeldWork* self, const HeldPoints& points, const Vector<std::int8_t>& stages,
             double tolerance, bool is_warm, const Lanes& lanes, Stop& stop, Timeline& timeline) {
            Stage* const own = reinterpret_cast<Stage*>(checked_data(stages, points.count, 1));
            new (self) HeldWork{
                {points, own, tolerance, is_warm, lanes, &stop, &timeline}, points, stages};
          },
          nb::keep_alive<1, 2>(), nb::keep_alive<1, 7>(), nb::keep_alive<1, 8>());

  nb::class_<ReducedChunk>(module, "ReducedChunk")
      .def(
          "__init__",
          [](ReducedChunk* self, const HeldGiven& given, const Reduction& reduction, int own_sides,
             const Table<std::int32_t>& counters, double floor_share, Timeline& timeline) {
            std::int32_t* const own = checked_data(counters, given.count, kCounters);
            new (self) ReducedChunk(*given.problem, given, reduction, own_sides, {own, kCounters});
            for (int point = 0; point < given.count; ++point)
              const_cast<double*>(self->points.size)[point] *= floor_share;
            timeline.add(Stage::kReduce);
          },
          nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>(), nb::keep_alive<1, 5>(), kNoGil)
      .def(
          "points",
          [](const ReducedChunk& self) {
            const Problem& problem = self.reduction.problem;
            return HeldPoints{self.points, problem.m(), problem.n(), {}};
          },
          nb::keep_alive<0, 1>())
      .def("arrays",
           [](nb::pointer_and_handle<ReducedChunk> self) {
             const Points& own = self.p->points;
             const Problem& problem = self.p->reduction.problem;
             const std::size_t count = own.count, m = problem.m(), n = problem.n();
             const auto side = [&](PerPoint<const double> table, std::size_t width) {
               return view_of(table, count, width, self.h, true);
             };
             const PerPoint<std::int8_t> outcome{reinterpret_cast<std::int8_t*>(own.outcome), 0};
             return nb::make_tuple(
                 view_of(own.y, count, n, self.h), side(own.row_lower, m), side(own.row_upper, m),
                 side(own.lower, n), side(own.upper, n), side({own.size, 0}, count),
                 view_of(own.x, count, n, self.h), view_of(own.multipliers, count, m, self.h),
                 view_of(outcome, 1, count, self.h, true),
                 own.entries.data ? view_of(own.entries, count, problem.rows.entries(), self.h)
                                  : nb::none(),
                 own.penalty.data ? view_of(own.penalty, count, m, self.h) : nb::none());
           })
      .def(
          "deliver",
          [](const ReducedChunk& self, const Lanes& lanes, double tol, bool counts_blur,
             const AnyOutput& x, const Table<double>& multipliers, const Vector<double>& errors,
             const Vector<std::int8_t>& status, Timeline& timeline) {
            const HeldGiven& given = static_cast<const HeldGiven&>(self.given);
            const int left = self.deliver(lanes, tol, counts_blur,
                                          to_answers(given, x, multipliers, errors, status));
            timeline.add(Stage::kCertify);
            return left;
          },
          kNoGil);
}

}  // namespace gpuproj
