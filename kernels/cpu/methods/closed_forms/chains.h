// Chains of rows p x_next - q x_previous >= b, with p and q positive, as in isotonic regression.
//
// A scaling and a shift of each variable make those z_next >= z_previous, which the pool adjacent
// violators algorithm solves in one pass.
#pragma once

#include <vector>

#include "cpu/base/problem.h"
#include "cpu/base/stop.h"

namespace gpuproj {

class Chains {
 public:
  // Every row has two entries of opposite sign. `signs` is +1 for a row with a lower bound alone,
  // and -1 for one with an upper bound alone.
  Chains(const Problem& problem, const std::vector<double>& signs);

  // False where the rows branch or form a cycle, or the scaling leaves a safe range.
  bool fits() const { return fits_; }
  // Leaves pending the points whose bounds are of another kind, or leave no solution. Their own
  // entries must have the problem's signs.
  void solve(const Points& points, Stop& stop) const;

 private:
  // A variable, and the row that ties it to the one before it.
  struct Link {
    int column;
    int row = -1;            // -1 at the start of a chain
    int head = 0, tail = 0;  // the places of p and q among the entries
    double sign = 0, p = 0, q = 0;
    double scale = 1;  // z = scale x - shift
  };

  struct Block {
    int first;
    double weight, moment, lower, upper, value;
  };

  // Returns whether the scaling stays in a safe range.
  bool take_entries(const double* entries);
  bool pool(const Points& points, int point, std::vector<double>& shifts,
            std::vector<Block>& blocks) const;
  void write_block(const Points& points, int point, const std::vector<double>& shifts,
                   const Block& block, int end) const;

  std::vector<Link> links_;
  bool fits_ = true;
};

}  // namespace gpuproj
