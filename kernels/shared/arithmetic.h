// The few primitives that let one formula serve a scalar, a SIMD pack and a CUDA thread.
// NVRTC has no include path, so nothing in this folder includes a system header.
#pragma once

#ifdef __CUDACC__
#pragma nv_diag_suppress 177  // each kernel uses only a part of the headers
#define GPUPROJ_INLINE static __device__ __forceinline__
#define GPUPROJ_MEMBER __device__ __forceinline__
#define GPUPROJ_LAMBDA
#define GPUPROJ_SQRT sqrt
#define GPUPROJ_FMA fma
#define GPUPROJ_BITS __double_as_longlong
#define GPUPROJ_FROM_BITS __longlong_as_double
#define GPUPROJ_INFINITY __longlong_as_double(0x7ff0000000000000LL)
#else
#ifdef __SANITIZE_ADDRESS__
#define GPUPROJ_LAMBDA  // inlining every check more than doubles the time to compile
#else
#define GPUPROJ_LAMBDA __attribute__((always_inline))
#endif
// Internal linkage keeps a copy built for one instruction set away from the others.
#define GPUPROJ_INLINE static inline GPUPROJ_LAMBDA
#define GPUPROJ_MEMBER inline GPUPROJ_LAMBDA
#define GPUPROJ_SQRT __builtin_sqrt
#define GPUPROJ_FMA __builtin_fma
#define GPUPROJ_BITS(value) __builtin_bit_cast(long long, value)
#define GPUPROJ_FROM_BITS(bits) __builtin_bit_cast(double, bits)
#define GPUPROJ_INFINITY __builtin_inf()
#endif

namespace gpuproj {

[[maybe_unused]] constexpr double kOut = 1e40;  // a diagonal that takes its row out of a factor

template <class Real>
GPUPROJ_INLINE Real choose(bool condition, Real yes, Real no) {
  return condition ? yes : no;
}

[[maybe_unused]] GPUPROJ_INLINE bool any(bool condition) { return condition; }
[[maybe_unused]] GPUPROJ_INLINE bool all(bool condition) { return condition; }

template <class Real>
GPUPROJ_INLINE Real larger(Real a, Real b) {
  return a > b ? a : b;
}

template <class Real>
GPUPROJ_INLINE Real smaller(Real a, Real b) {
  return a < b ? a : b;
}

template <class Real>
GPUPROJ_INLINE Real magnitude(Real a) {
  return larger(a, -a);
}

#ifdef __CUDACC__
// A GPU takes it for free from an operand, where a comparison would use its float64 unit.
GPUPROJ_INLINE double magnitude(double a) { return fabs(a); }
GPUPROJ_INLINE float magnitude(float a) { return fabsf(a); }
#endif

[[maybe_unused]] GPUPROJ_INLINE double square_root(double a) { return GPUPROJ_SQRT(a); }

// a b + c, with one rounding.
[[maybe_unused]] GPUPROJ_INLINE double fused(double a, double b, double c) {
  return GPUPROJ_FMA(a, b, c);
}

[[maybe_unused]] GPUPROJ_INLINE double infinity() { return GPUPROJ_INFINITY; }

// The binary logarithm of a positive number, to within 0.09, and its inverse.
[[maybe_unused]] GPUPROJ_INLINE double rough_log(double a) {
  return static_cast<double>(GPUPROJ_BITS(a)) * 0x1p-52 - 1023;
}
[[maybe_unused]] GPUPROJ_INLINE double rough_power(double exponent) {
  return GPUPROJ_FROM_BITS(static_cast<long long>((exponent + 1023) * 0x1p52));
}

// In a caller's bounds, a magnitude of 1e20 or more is infinite.
template <class Real>
GPUPROJ_INLINE Real as_bound(Real value) {
  return value * choose(magnitude(value) >= Real(1e20), Real(infinity()), Real(1));
}

// A NaN value stays NaN.
template <class Real>
GPUPROJ_INLINE Real clip(Real value, Real lower, Real upper) {
  return smaller(upper, larger(lower, value));
}

template <class Real>
struct Product {
  Real sum, terms;  // `terms` adds the magnitudes
};

// Hands out consecutive pieces of working memory.
template <class Real>
struct Pieces {
  GPUPROJ_MEMBER Real* take(long long count) { return (next += count) - count; }

  Real* next;
};

}  // namespace gpuproj
