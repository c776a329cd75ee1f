// The finisher's factor on its own, in the problem's row order, so that it can be tested alone.
#pragma once

#include "cpu/factor/factor.h"
#include "python/arrays.h"

namespace gpuproj {

class FaceFactor {
 public:
  FaceFactor(const Analysis& analysis, double shift) : analysis_(analysis), factor_(analysis) {
    factor_.set_shift(shift);
  }

  void refactorize(Indices rows, Indices columns) {
    factor_.refactorize(face(rows, columns), effort_);
  }

  bool modify(Indices rows, Indices columns) {
    require(factor_.is_valid(), "there is no factor to modify");
    return factor_.modify(face(rows, columns), effort_);
  }

  std::vector<double> solve(Reals values) {
    const int m = analysis_.problem.m();
    require(factor_.is_valid() && static_cast<int>(values.size()) == m, "no such solve");
    std::vector<double> ordered(analysis_.nodes()), result(m);
    for (int i = 0; i < m; ++i)
      ordered[i] = factor_.face().is_active(i) * values(analysis_.order[i]);
    factor_.solve(ordered.data(), effort_);
    for (int i = 0; i < m; ++i) result[analysis_.order[i]] = ordered[i];
    return result;
  }

 private:
  Face face(const Indices& rows, const Indices& columns) const {
    Face unordered(analysis_.problem.m(), analysis_.problem.n());
    for (int i : to_indices(rows)) unordered.rows.at(i) = kEquality;
    for (int j : to_indices(columns)) unordered.columns.at(j) = kFree;
    Face result = unordered;
    for (int i = 0; i < analysis_.problem.m(); ++i)
      result.rows[i] = unordered.rows[analysis_.order[i]];
    return result;
  }

  const Analysis& analysis_;
  Factor factor_;
  Effort effort_;
};

}  // namespace gpuproj
