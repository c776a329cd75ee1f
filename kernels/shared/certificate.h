// The whole KKT error, from nothing but the data, x and the multipliers. See docs/accuracy.md.
#pragma once

#include "shared/algebra.h"

namespace gpuproj {

constexpr int kUnconnected = 0;  // the block of the empty rows and columns

template <class Real>
struct KktError {
  GPUPROJ_MEMBER Real whole() const { return larger(blur, backward); }

  // How far the data must change for x to be exact, beyond the rounding of y + A'multipliers. More
  // steps can lower it. `drift` is its part in the columns.
  Real backward, drift;
  // That rounding and the drift, over the size of x. It takes smaller multipliers or a nearer y.
  Real blur;
};

// The sizes of a block: of the variables that rows connect.
template <class Real>
struct BlockSize {
  // That of x. One that is zero to rounding has none, and takes a small share of that of y instead.
  // A mask does not count there, nor a y that lies beyond the set's own bounds.
  GPUPROJ_MEMBER Real scale() const {
    const Real of_y = larger(largest, smaller(Real(1e-3) * clipped, width));
    return choose(largest > Real(1e-11) * clipped, largest, of_y);
  }

  Real largest;        // |x|
  Real largest_terms;  // |x| plus, for a free variable, the terms of y + A'multipliers
  Real clipped;        // |clip(y)|
  Real width;          // the least bound that is not zero
};

template <class Real>
GPUPROJ_INLINE Real least_nonzero(Real lower, Real upper) {
  const Real zero(0), none(infinity());
  return smaller(choose(lower == zero, none, magnitude(lower)),
                 choose(upper == zero, none, magnitude(upper)));
}

template <class Real, class Algebra, class Point>
class Certificate {
 public:
  GPUPROJ_MEMBER static long long entries(int m, int n, int blocks) {
    return 2LL * n + m + 4LL * blocks;
  }

  GPUPROJ_MEMBER Certificate(const Algebra& algebra, const Point& point, const Real* x,
                             const Real* multipliers, Pieces<Real> memory)
      : algebra_(algebra),
        point_(point),
        x_(x),
        multipliers_(multipliers),
        drifts_(memory.take(algebra.n)),
        sizes_(memory.take(algebra.n)),
        workspace_(memory.take(algebra.m)),
        blocks_(reinterpret_cast<BlockSize<Real>*>(memory.next)) {}

  // In a metric Q, the weights are its diagonal D. Then x - Q (x - y) / D stands for y in
  // y + A'multipliers, and it has terms of its own. The algebra's blocks must follow Q too.
  GPUPROJ_MEMBER Certificate& in_metric(const Real* origins, const Real* terms) {
    origins_ = origins;
    origin_terms_ = terms;
    return *this;
  }

  GPUPROJ_MEMBER KktError<Real> error() const {
    // A maximum can lose a NaN, so `faults` sums up whatever is not finite.
    Real faults = measure_blocks(), drift(0), blur(0);
    judge_columns(drift, blur);
    const Real rows = judge_rows(faults), none(infinity());
    algebra_.take_largest(drift, blur);
    algebra_.add_up(faults);
    // Gaps that large terms may have caused count tenfold, since the face's condition multiplies
    // them.
    blur = larger(blur, Real(10) * smaller(blur, rows));
    return {choose(faults == Real(0), larger(drift, rows), none), drift, blur};
  }

 private:
  // Leaves each variable's terms in `sizes_`, with a minus where a bound holds it.
  GPUPROJ_MEMBER Real measure_blocks() const {
    const Real zero(0);
    Real faults(0);
    algebra_.each(algebra_.blocks,
                  [&](int k) GPUPROJ_LAMBDA { blocks_[k] = {zero, zero, zero, Real(infinity())}; });
    algebra_.each_column(multipliers_, [&](int j, const Product<Real>& pull) GPUPROJ_LAMBDA {
      const Real x = x_[j], y = point_.y[j], lower = point_.lower[j], upper = point_.upper[j];
      const Product<Real> origin =
          origins_ ? Product<Real>{origins_[j], origin_terms_[j]} : Product<Real>{y, y};
      const Real unclipped = origin.sum + point_.inverse_weight(j) * pull.sum;
      const Real terms = column_terms(origin.terms, point_.inverse_weight(j) * pull.terms);
      const auto is_free = may_be_free(unclipped, terms, lower, upper);
      drifts_[j] = magnitude(x - clip(unclipped, lower, upper));
      sizes_[j] = choose(is_free, larger(terms, Real(kTiny)), zero - terms);
      faults += choose((x >= lower) & (x <= upper), zero * drifts_[j] + zero * pull.terms, Real(1));
      if (algebra_.column_block(j) == kUnconnected) return;
      BlockSize<Real>& block = blocks_[algebra_.column_block(j)];
      algebra_.raise_to(block.largest, magnitude(x));
      algebra_.raise_to(block.largest_terms, magnitude(x) + choose(is_free, terms, zero));
      algebra_.raise_to(block.clipped, magnitude(clip(y, lower, upper)));
      algebra_.lower_to(block.width, least_nonzero(lower, upper));
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const Real width = least_nonzero(Real(point_.row_lower[i]), Real(point_.row_upper[i]));
      algebra_.lower_to(blocks_[algebra_.row_block(i)].width, point_.to_unit(i) * width);
    });
    return faults;
  }

  // Leaves in `sizes_` what each variable counts as in the size of a row.
  GPUPROJ_MEMBER void judge_columns(Real& drift, Real& blur) const {
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const BlockSize<Real>& block = blocks_[algebra_.column_block(j)];
      const Real x = magnitude(x_[j]), y = magnitude(Real(point_.y[j]));
      const Real terms = magnitude(sizes_[j]), noise = Real(kBlockRounding) * block.largest_terms;
      const Real overall = Real(point_.size) + (terms - smaller(y, terms));
      const Real local = smaller(x + terms, larger(x, block.largest)) + noise;
      raise_by_share(drift, drifts_[j] - Real(16 * kRoundoff) * terms, smaller(overall, local));
      const Real scale = larger(x, block.scale());
      // With no scale, x and clip(y) are both zero, and that is exact if it meets the rows.
      const Real doubt = larger(drifts_[j], Real(kRoundoff) * block.largest_terms);
      raise_by_share(blur, origins_ ? doubt : choose(scale > Real(0), doubt, Real(0)), scale);
      const Real leeway = smaller(y, block.largest) + Real(kOwnRounding) * terms + noise;
      sizes_[j] = x + choose(sizes_[j] > Real(0), smaller(leeway, scale), Real(0));
    });
  }

  GPUPROJ_MEMBER Real judge_rows(Real& faults) const {
    RowError<Real> overall = no_row_error(Real(point_.size));
    Real local(0);
    const auto judge = [&](int i, const Product<Real>& activity, const Real& size) GPUPROJ_LAMBDA {
      const Real multiplier = multipliers_[i];
      const Range<Real> row = row_range(point_, i, multiplier, activity.sum);
      const Real gap = add_row(overall, multiplier, activity.sum, activity.terms, row.lower,
                               row.upper, point_.to_given(i), point_.to_unit(i), Real(0));
      raise_by_share(local, gap, size);
      faults += Real(0) * size + magnitude(multiplier - within_penalty(point_, i, multiplier));
    };
    algebra_.each_row(x_, sizes_, workspace_, judge);
    algebra_.take_largest(overall.given_gap, overall.given_terms, overall.unit_gap,
                          overall.unit_terms, local);
    return larger(local, relative_error(overall));
  }

  const Algebra& algebra_;
  const Point& point_;
  const Real *const x_, *const multipliers_;
  Real *const drifts_, *const sizes_, *const workspace_;
  BlockSize<Real>* const blocks_;
  const Real *origins_ = nullptr, *origin_terms_ = nullptr;
};

}  // namespace gpuproj
