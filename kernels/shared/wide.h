// A number of about 32 digits, as the sum of two. Real is a double or a pack.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

template <class Real>
struct Wide {
  Wide() = default;
  GPUPROJ_MEMBER explicit Wide(double value) : high(value), low(0) {}
  GPUPROJ_MEMBER Wide(const Real& first, const Real& rest) : high(first), low(rest) {}

  Real high, low;
};

template <class Real>
GPUPROJ_INLINE Wide<Real> exact_sum(const Real& a, const Real& b) {
  const Real sum = a + b, of_b = sum - a;
  return {sum, (a - (sum - of_b)) + (b - of_b)};
}

// A plain product could be contracted into the sum that it feeds.
template <class Real>
GPUPROJ_INLINE Wide<Real> exact_product(const Real& a, const Real& b) {
  const Real product = fused(a, b, Real(0));
  return {product, fused(a, b, Real(0) - product)};
}

// Its error is a share of the larger operand, which is all that a factorization needs.
template <class Real>
GPUPROJ_INLINE Wide<Real> operator+(const Wide<Real>& a, const Wide<Real>& b) {
  const Wide<Real> sum = exact_sum(a.high, b.high);
  const Real rest = sum.low + (a.low + b.low), high = sum.high + rest;
  return {high, rest - (high - sum.high)};
}

template <class Real>
GPUPROJ_INLINE Wide<Real> operator-(const Wide<Real>& a, const Wide<Real>& b) {
  return a + Wide<Real>(Real(0) - b.high, Real(0) - b.low);
}

template <class Real>
GPUPROJ_INLINE Wide<Real> operator*(const Wide<Real>& a, const Wide<Real>& b) {
  const Wide<Real> product = exact_product(a.high, b.high);
  return {product.high, product.low + (a.high * b.low + a.low * b.high)};
}

template <class Real>
GPUPROJ_INLINE Wide<Real> operator/(const Wide<Real>& a, const Wide<Real>& b) {
  const Wide<Real> first(a.high / b.high, Real(0));
  return exact_sum(first.high, (a - first * b).high / b.high);
}

template <class Real>
GPUPROJ_INLINE void operator+=(Wide<Real>& a, const Wide<Real>& b) {
  a = a + b;
}

template <class Real>
GPUPROJ_INLINE void operator-=(Wide<Real>& a, const Wide<Real>& b) {
  a = a - b;
}

template <class Real>
GPUPROJ_INLINE auto operator>(const Wide<Real>& a, const Wide<Real>& b) {
  return a.high > b.high;
}

template <class Real>
GPUPROJ_INLINE Wide<Real> larger(Wide<Real> a, Wide<Real> b) {
  return {choose(a > b, a.high, b.high), choose(a > b, a.low, b.low)};
}

template <class Real>
GPUPROJ_INLINE Wide<Real> magnitude(Wide<Real> a) {
  return {magnitude(a.high), choose(a.high < Real(0), Real(0) - a.low, a.low)};
}

}  // namespace gpuproj
