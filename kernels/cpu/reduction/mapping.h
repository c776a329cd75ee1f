// Carries points from the caller's problem to the presolved and scaled one, and answers back.
#pragma once

#include <vector>

#include "cpu/problem.h"

namespace gpuproj {

// Each push is a row that presolve turned into bounds. Its line lists the columns that it bounded.
struct Pushes {
  Sparse columns;
  std::vector<double> bounds;  // one for each entry of `columns`
  std::vector<int> rows;
  std::vector<double> signs;  // +1 where the row is held at its lower bound
};

struct Mapping {
  void reduce(const Points& given, const Points& reduced) const;
  // `given` brings the bounds on x as presolve left them.
  void restore(const Problem& given_problem, const Points& given, const Problem& reduced_problem,
               const Points& reduced) const;

  std::vector<int> columns;                       // the caller's column for each reduced one
  std::vector<double> column_scales;              // x over reduced x; empty without weights
  std::vector<double> inverse_weights;            // by the caller's column; empty without weights
  std::vector<int> reduced_rows;                  // by the caller's row; -1 for a removed one
  std::vector<double> row_factors;                // its multiplier over the reduced row's
  std::vector<int> lower_sources, upper_sources;  // the caller's row behind each reduced bound
  Pushes pushes;

 private:
  void restore_x(const Points& given, const Points& reduced, int point, int n) const;
  void restore_pushes(const Problem& given_problem, const Points& given, int point,
                      bool is_ray) const;
};

}  // namespace gpuproj
