// The `Factor` of shared/algebra.h, in doubles or in twice their digits.
//
// A A' has the square of the face's condition, so doubles need a shift of about 1e-14, and that
// hides singular values below 1e-7. The precise factor takes a shift down to 1e-23, for a few times
// the work.
#pragma once

#include "cpu/base/algebra.h"
#include "cpu/factor/panel_factor.h"

namespace gpuproj::GPUPROJ_TARGET {

template <class Real>
class LaneFactor {
 public:
  LaneFactor(const Problem& problem, const Algebra<Real>& algebra, const Panels& panels,
             bool is_precise)
      : problem_(problem), algebra_(algebra) {
    if (!is_precise) {
      plain_.emplace(panels);
      return;
    }
    values_.resize(precise_.emplace(panels).nodes());
    weights_.resize(problem.n());
    entries_.resize(problem.rows.entries());
  }

  int nodes() const { return plain_ ? plain_->nodes() : precise_->nodes(); }

  void factorize(const Real* weights, const Real* diagonal) {
    const Real* const own = algebra_.rows.own;
    if (plain_) return plain_->factorize(weights, diagonal, own);
    // The layout's products of entries are rounded, so they are formed anew.
    for (int p = 0; p < problem_.rows.entries(); ++p)
      entries_[p] = {own ? own[p] : Real(problem_.rows.value[p]), Real(0)};
    for (int j = 0; j < algebra_.n; ++j) weights_[j] = {weights[j], Real(0)};
    widen(diagonal);
    precise_->factorize(weights_.data(), values_.data(), entries_.data());
  }

  void solve(Real* values) {
    if (plain_) return plain_->solve(values);
    widen(values);
    precise_->solve(values_.data());
    for (int i = 0; i < algebra_.m; ++i) values[i] = values_[i].high + values_[i].low;
  }

  // Calls visit(j, the pull of the values just solved for), with all the digits that it has.
  template <class Visit>
  void each_pull(const Real* values, Visit visit) const {
    for (int j = 0; j < algebra_.n; ++j)
      visit(j, plain_ ? algebra_.columns.times(j, values).sum : precise_pull(j));
  }

 private:
  void widen(const Real* by_row) {
    for (int i = 0; i < algebra_.m; ++i) values_[i] = {by_row[i], Real(0)};
  }

  Real precise_pull(int j) const {
    Wide<Real> sum(0);
    algebra_.columns.each(j, [&](int i, const Real& a)
                                 GPUPROJ_LAMBDA { sum += Wide<Real>(a, Real(0)) * values_[i]; });
    return sum.high;
  }

  const Problem& problem_;
  const Algebra<Real>& algebra_;
  std::optional<PanelFactor<Real>> plain_;
  std::optional<PanelFactor<Wide<Real>>> precise_;
  std::vector<Wide<Real>> entries_, weights_, values_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
