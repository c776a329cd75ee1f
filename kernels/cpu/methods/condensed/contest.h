// What the points of a batch share: one face with its factor, and the constraints on which they
// disagree.
//
// A constraint is a row or a variable's bounds, with a value v and a multiplier u. On the shared
// face it is held, so that v is given and u follows, or loose, so that u is given and v follows.
// The tableau is the symmetric matrix that takes changes in what is given to those in v and in -u.
#pragma once

#include <memory>
#include <vector>

#include "cpu/factor/analysis.h"
#include "cpu/factor/factor_columns.h"

namespace gpuproj {

// Rows are in the order of the analysis. A row that depends on earlier ones is loose, at the
// multiplier that it has here: a division by its pivot would send all multipliers off. One that
// `holds_all` keeps such rows, for right-hand sides that are known to agree on them.
struct SharedFace {
  SharedFace(const Analysis& ordering, const Face& states, const FactorColumns& columns,
             std::vector<double> start, bool has_least_shift, bool holds_all = false);

  const Analysis& analysis;
  const Face face;
  const std::vector<double> multipliers;
  const bool is_exact;
  std::vector<double> pull;
  std::vector<int> held_rows;
  std::vector<char> is_held;
  // The nodes that are in the factor, and for each its column below the diagonal.
  std::vector<int> nodes;
  Sparse factor;
  std::vector<double> inverse_pivots;
};

class Contest {
 public:
  struct Item {
    int line;
    bool is_row;
    int side;  // 1 or -1 where the face holds it at its lower or upper bound, and else 0
  };

  explicit Contest(std::shared_ptr<const SharedFace> face);

  int size() const { return static_cast<int>(items.size()); }
  // `constraint` counts the rows, and then the variables.
  bool has(int constraint) const { return has_[constraint]; }
  const double* tableau(int item) const { return tableau_.data() + item * stride_; }

  // Its entries of the tableau lack their part that goes through the factor.
  void add(int constraint);
  // Subtracts that part.
  void complete(int item, int earlier, double part) {
    tableau_[earlier * stride_ + item] = tableau_[item * stride_ + earlier] -= part;
  }

  const std::shared_ptr<const SharedFace> shared;
  std::vector<Item> items;
  double amplification = 0;  // about 1 over the face's least singular value, once that is measured
  Sparse effects;            // of each item on the values of the held rows

 private:
  void make_room();
  void add_effect(const Item& item);
  double direct_part(const Item& item, const Item& other) const;

  std::vector<char> has_;
  std::vector<double> tableau_, by_row_, by_column_;
  std::size_t stride_ = 0;
};

}  // namespace gpuproj
