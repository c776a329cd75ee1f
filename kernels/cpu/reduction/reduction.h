// The problem that the kernels solve: presolved, with weights in the columns and unit rows. And the
// way of a point there, and of its answer back.
#pragma once

#include "cpu/base/given.h"
#include "cpu/reduction/duplicates.h"

namespace gpuproj {

// Own entries or weights give each point a matrix of its own, which takes scales of its own.
struct OwnScales {
  PerPoint<double> columns;  // x over reduced x; null without own weights
  PerPoint<double> rows;     // a multiplier over the reduced one; null with a shared matrix
};

class Reduction {
 public:
  // Where everything varies, every row and column stays.
  Reduction(const Problem& given, Bounds given_bounds, std::vector<double> inverse_weights,
            const Varying& varying);

  // Fills in the points' data, sizes and starts, and marks the invalid ones. `own_sides` has a bit
  // for each of the four bounds that is to be written too.
  void reduce(const Problem& given_problem, const Given& given, const Points& reduced,
              const OwnScales& scales, int own_sides) const;
  // Writes the caller's x and multipliers.
  void restore(const Problem& given_problem, const GivenPoint& given, const Points& reduced,
               const OwnScales& scales, int point, double* x, double* multipliers) const;

  const std::vector<int>& varying_columns() const { return varying_columns_; }

  Problem problem{{}, {}, {}};
  Bounds bounds;
  std::vector<double> inverse_weights;  // by the caller's column; empty without weights
  std::vector<double> row_norms;        // before scaling
  std::vector<double> column_scales;    // x over reduced x; empty without weights
  std::vector<double> row_factors;  // by the caller's row: its multiplier over the reduced row's

 private:
  friend struct DeviceTables;

  std::vector<int> choose_columns(const Presolved& presolved, const Varying& varying);
  Sparse scale_rows(const Presolved& presolved, const Merges& merges,
                    const std::vector<int>& reduced_columns);

  void reduce_columns(const double* given, double* reduced) const;
  void reduce_bounds(const GivenPoint& given, const Points& reduced, int point,
                     int own_sides) const;
  // Returns the least weight, which the reduced problem takes as 1.
  double scale_own_columns(const GivenPoint& given, const Points& reduced, int point,
                           double* scales) const;
  void scale_own_rows(const GivenPoint& given, const Points& reduced, const OwnScales& scales,
                      int point, double least_weight) const;
  // The caller's multiplier of row i over the reduced one.
  double row_factor(const GivenPoint& given, const OwnScales& scales, int point, int i) const;
  const double* scales_of(const OwnScales& scales, int point) const;
  void restore_x(const GivenPoint& given, const Points& reduced, const double* scales, int point,
                 double* x) const;
  void restore_pushes(const Problem& given_problem, const GivenPoint& given, const double* x,
                      bool is_ray, double* multipliers) const;

  std::vector<int> columns_;                         // the caller's column for each reduced one
  std::vector<int> removed_columns_;                 // the caller's others
  std::vector<int> reduced_rows_;                    // by the caller's row; -1 for a removed one
  std::vector<int> lower_sources_, upper_sources_;   // the caller's row behind each reduced bound
  std::vector<int> varying_rows_, varying_columns_;  // reduced ones
  std::vector<char> column_varies_;                  // by the caller's column
  std::vector<double> fixed_parts_;                  // by the caller's row
  std::vector<double> tightened_lower_, tightened_upper_;  // by the caller's column
  Pushes pushes_;
  double least_weight_ = 1;  // which the reduced problem takes as 1
};

}  // namespace gpuproj
