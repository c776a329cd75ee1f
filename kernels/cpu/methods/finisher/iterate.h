// One point's dual iterate, and what follows from it. Rows are in the order of the analysis.
#pragma once

#include <cmath>
#include <vector>

#include "cpu/certificate/lone_error.h"
#include "cpu/factor/analysis.h"
#include "cpu/factor/face.h"

namespace gpuproj {

class Iterate {
 public:
  explicit Iterate(const Analysis& analysis);

  // The point is scaled by a power of two, so that no square overflows or underflows.
  void load(const Points& points, int point, Effort& effort);
  void store(const Points& points, int point) const;
  void store_rows(const std::vector<double>& values, double factor, double* unordered) const;

  // Whether the local error is surely met, given that the overall one has just been.
  bool is_plainly_solved(double tolerance, Effort& effort);
  // The whole error. It first replaces what has drifted by over `tolerance` from y + A'multipliers.
  double whole_error(double tolerance, Effort& effort);
  // From here on, only a row's own rounding counts as noise, so that small rows get their turn.
  void attend_to_small_rows(Effort& effort);
  // Forms x, the activities, the subgradient and its norms.
  void evaluate(Effort& effort);
  // The overall KKT error. It uses the last known denominators while it is far above `tolerance`.
  double error(double tolerance, Effort& effort);
  double unit_gap() const { return unit_gap_; }
  // See `stopping_error`.
  double forward_error(double amplification, double tolerance, Effort& effort);
  // The gap in any row that the error would not notice at `tolerance`.
  double negligible_gap(double tolerance) const;

  // Step 1 of Algorithm 7.1: the face of the multipliers, and the rows that they leave violated.
  void identify_face(double least_violation = 0);
  // The gradient of the local dual function L_k on the active rows, with entries below `noise`
  // cleared to keep the solve sparse. Returns its largest magnitude.
  double face_gradient(std::vector<double>& gradient, double noise) const;

  double held_bound(int i) const { return face.rows[i] > 0 ? row_lower[i] : row_upper[i]; }
  // Where row i's multiplier stops, if it moves that way.
  double stop_of(int i, double way) const {
    if (has_wrong_sign(face.rows[i], way)) return 0;
    return std::copysign(penalty.empty() ? kInfinity : penalty[i], way);
  }
  bool is_soft(int i) const { return !penalty.empty() && penalty[i] < kInfinity; }
  // Moves a multiplier, no further than its stop.
  void move_multiplier(int i, double move) {
    const double stop = stop_of(i, move), moved = multipliers[i] + move;
    multipliers[i] = move > 0 ? smaller(moved, stop) : move < 0 ? larger(moved, stop) : moved;
  }
  double held_value(int j) const { return face.columns[j] == kAtLower ? lower[j] : upper[j]; }

  const Analysis& analysis;
  const Problem& problem;
  double scale = 1;  // from the caller's units to these
  double size = 0;
  std::vector<double> y, lower, upper, row_lower, row_upper;
  std::vector<double> penalty;  // empty where all rows are hard

  std::vector<double> multipliers;
  // y + A'multipliers. It is carried along: with huge multipliers a fresh sum would cancel.
  std::vector<double> unclipped;
  double travel = 0;  // the sum of the steps' sizes, which bounds the drift of `unclipped`
  Face face;

  std::vector<double> x, activity, subgradient;
  double subgradient_norm = 0;
  double support_norm = 0;  // the same over equalities and rows whose multipliers are at no stop

 private:
  void measure_terms(Effort& effort);
  void repair_drift(double tolerance);

  std::vector<State> clipped_states_;  // where x is, whatever the face says
  double given_gap_ = 0, unit_gap_ = 0, given_terms_ = 0, unit_terms_ = 0;
  double most_given_ = 0, most_unit_ = 0;  // the largest of the row weights
  std::vector<double> workspace_;
  std::vector<double> yielded_[2];  // the rows' bounds, once they have given way
  int uses_of_terms_ = 0;
  std::vector<double> terms_;
  std::vector<double> noise_;  // by row: a gap up to this counts as none
  bool has_terms_ = false;     // of the present x
};

}  // namespace gpuproj
