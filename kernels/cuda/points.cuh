// One point's view of the kernels' arguments.
#pragma once

#include "cuda/arguments.cuh"
#include "cuda/reduce.cuh"
#include "shared/kkt_error.h"

namespace gpuproj {

// SpaRSA takes a point from new to left, and the methods that factor take it on from there. A
// settled one has its results from an earlier kernel.
enum Progress : int { kNew, kLive, kLeft, kFactoring, kGivenUp, kDone, kEmpty, kInvalid, kSettled };
// These mirror gpuproj.Status, and gpuproj/_cuda/model.py.
enum Status : int { kSolved = 0, kInfeasible = 1, kInvalidInput = 2, kUnfinished = 4 };
struct alignas(16) Report {
  int status, sparsa_steps, steps;
  float distance;  // the error, or for an empty set its shortfall
};
// In `Points::sizes`: that of y without its masks, and the same or that of x if it is larger.
enum Size : int { kOfY, kOfBoth };

constexpr int kStateDoubles = 16;  // mirrored by gpuproj/_cuda/iterative.py

GPUPROJ_INLINE double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
GPUPROJ_INLINE bool is_finite(double value) { return magnitude(value) < infinity(); }

// CuPy compiles with -ftz=true, under which a cast takes a subnormal float for zero. The caller's
// data must keep its value.
#ifdef __CUDACC__
GPUPROJ_INLINE double to_double(float value) {
  double wide;
  asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(value));
  return wide;
}

GPUPROJ_INLINE float to_single(double value) {
  float narrow;
  asm("cvt.rn.f32.f64 %0, %1;" : "=f"(narrow) : "d"(value));
  return narrow;
}
#else
GPUPROJ_INLINE double to_double(float value) { return value; }
GPUPROJ_INLINE float to_single(double value) { return static_cast<float>(value); }
#endif

GPUPROJ_INLINE double* of(const Vectors& vectors, int point) {
  return vectors.data + point * vectors.stride;
}

GPUPROJ_INLINE double penalty_of(const Points& points, int point, int i) {
  return points.penalty.data ? of(points.penalty, point)[i] : infinity();
}

GPUPROJ_INLINE Report& report_of(int* reports, int point) {
  return reinterpret_cast<Report*>(reports)[point];
}

GPUPROJ_INLINE void write(const Output& output, long long place, double value) {
  if (!output.data) return;
  if (output.is_single) static_cast<float*>(output.data)[place] = to_single(value);
  if (!output.is_single) static_cast<double*>(output.data)[place] = value;
}

GPUPROJ_INLINE void write_zero(const Output& output, long long place) {
  if (output.is_single) static_cast<float*>(output.data)[place] = 0;
  if (!output.is_single) static_cast<double*>(output.data)[place] = 0;
}

// A row of the caller's array, read in its own precision.
struct Vector {
  __device__ Vector(const Table& table, int point)
      : data(static_cast<const char*>(table.data) +
             point * table.stride * (table.is_single ? 4 : 8)),
        is_single(table.is_single) {}

  __device__ double operator[](int k) const {
    return is_single ? to_double(static_cast<const float*>(data)[k])
                     : static_cast<const double*>(data)[k];
  }
  // For a search in that precision, which may lose a tiny value.
  template <class Real>
  __device__ Real as(int k) const {
    if (!is_single) return static_cast<Real>(static_cast<const double*>(data)[k]);
    const float value = static_cast<const float*>(data)[k];
    return sizeof(Real) == sizeof(float) ? value : static_cast<Real>(to_double(value));
  }
  // By its bits, since float32's arithmetic takes a subnormal value for zero.
  __device__ bool is_zero(int k) const {
    return is_single ? !(__float_as_int(static_cast<const float*>(data)[k]) & 0x7fffffff)
                     : !(__double_as_longlong(static_cast<const double*>(data)[k]) & ~0ULL >> 1);
  }
  __device__ double or_zero(int k) const { return data ? (*this)[k] : 0; }

  const void* data;
  bool is_single;
};

struct Bound : Vector {
  using Vector::Vector;

  __device__ double operator[](int k) const {
    if (!is_single) return as_bound(static_cast<const double*>(data)[k]);
    return to_double(as_bound(static_cast<const float*>(data)[k]));  // which spares float64
  }
};

using Arena = Pieces<double>;

}  // namespace gpuproj
