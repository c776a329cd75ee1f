// The LDL' factor of equation (7.1)'s matrix on a face, kept current by CHOLMOD.
#pragma once

#include <vector>

#include "cpu/factor/analysis.h"
#include "cpu/factor/cholmod_session.h"
#include "cpu/factor/factor_columns.h"

namespace gpuproj {

class Factor {
 public:
  explicit Factor(const Analysis& analysis);

  // Brings the factor to `face`, by modification or afresh, whichever is estimated cheaper.
  void move_to(const Face& face, Effort& effort);
  // What `move_to` would cost. It is infinite for a factor too large to hold.
  double work_to_move(const Face& face);
  // The same by modification alone. Returns whether the pivots are still sound.
  bool modify(const Face& face, Effort& effort);
  void refactorize(const Face& face, Effort& effort);

  // In place, on a vector of `analysis.nodes()` entries that is zero off the active rows.
  void solve(double* values, Effort& effort);

  FactorColumns columns() const;
  const Face& face() const { return face_; }
  double solve_work() const { return solve_work_; }
  double refactorization_work() const { return refactorization_work_; }
  double shift() const { return shift_; }
  void set_shift(double shift);
  bool is_fresh() const { return modifications_ == 0; }
  bool is_valid() const { return valid_; }
  void discard() { valid_ = false; }

 private:
  struct Changes {
    std::vector<int> deleted_nodes, added_nodes, freed_columns, bound_columns;
  };

  void find_changes(const Face& face);
  double modification_work() const;
  bool apply_changes(const Face& face, Effort& effort);
  void update(const std::vector<int>& columns, bool add, Effort& effort);
  void append_node(int node, int last);
  bool factorize_in_place();
  bool factorize_with_blas();
  bool repays_blocks(double flops) const;
  bool has_sound_pivots() const;
  void measure();
  double count_refactorization_work() const;

  const Analysis& analysis_;
  CholmodSession session_;
  Face face_;
  double shift_ = 0;
  bool valid_ = false;
  int modifications_ = 0;
  double refactorization_work_ = 0;
  double solve_work_ = 0, path_work_ = 0;
  int measured_at_ = 0;
  // Downdates leave zeros in the pattern. This is what they have cost since the factor was fresh.
  double fresh_solve_work_ = 0, wasted_work_ = 0;
  std::vector<State> has_node_, has_column_;  // `has_column_` covers the sparse columns
  Changes changes_;
  Sparse scratch_;
  std::vector<double> sums_;
  std::vector<char> touched_, reached_;
};

}  // namespace gpuproj
