// The matrix and the data of the points that are in the lanes, in batch-minor layout.
#pragma once

#include "cpu/base/algebra.h"
#include "cpu/base/pack.h"

namespace gpuproj::GPUPROJ_TARGET {

// Each lane may have values of its own.
class LaneMatrix : public Algebra<Pack> {
 public:
  LaneMatrix(const Problem& problem, bool is_own) : Algebra(problem) {
    if (!is_own) return;
    places_ = problem.rows.places_of_transposed(problem.columns);
    entries = by_column_ = Packs(places_.size(), Pack(0));
    rows.own = entries.data();
    columns.own = by_column_.data();
  }
  LaneMatrix(const LaneMatrix&) = delete;

  void load(int lane, const double* values) {
    load_lane(entries, lane, values);
    for (std::size_t p = 0; p < places_.size(); ++p) by_column_[p][lane] = values[places_[p]];
  }

  void copy_rows_to_columns() {
    for (std::size_t p = 0; p < places_.size(); ++p) by_column_[p] = entries[places_[p]];
  }

  Packs entries;  // in the order of the rows; empty where the lanes share the problem's

 private:
  Packs by_column_;
  std::vector<int> places_;
};

// `sides` are the four bounds. One with a stride gets room in `own_bounds`, for the caller to fill.
// So does the penalty, in `own_penalty`.
struct LanePoints : PointView<Pack> {
  LanePoints(const Problem& problem, const PerPoint<const double> (&sides)[4], bool has_penalty)
      : own_y(problem.n(), Pack(0)), own_penalty(has_penalty ? problem.m() : 0, Pack(0)) {
    if (has_penalty) penalty = own_penalty.data();
    size = Pack(1);
    y = own_y.data();
    given_weights = problem.to_given.data();
    unit_weights = problem.to_unit.data();
    Bound<Pack>* const bounds[] = {&row_lower, &row_upper, &lower, &upper};
    for (int k = 0; k < 4; ++k) {
      if (sides[k].stride) own_bounds[k].assign(k < 2 ? problem.m() : problem.n(), Pack(0));
      *bounds[k] = {sides[k].stride ? own_bounds[k].data() : nullptr, sides[k].data};
    }
  }
  LanePoints(const LanePoints&) = delete;

  Packs own_y, own_penalty, own_bounds[4];
};

}  // namespace gpuproj::GPUPROJ_TARGET
