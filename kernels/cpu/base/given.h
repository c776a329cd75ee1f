// A chunk of points in the caller's own arrays, which may be float32.
#pragma once

#include <vector>

#include "cpu/base/problem.h"

namespace gpuproj {

// One vector a point, or with a stride of 0, one for all.
struct Input {
  const void* data = nullptr;
  std::ptrdiff_t stride = 0;
  bool is_single = false;

  // The point's vector, converted in `room` where that is needed.
  const double* read(int point, int width, std::vector<double>& room) const;
};

struct Given {
  int count;
  // A bound that all points share is float64, with its infinities already in place.
  Input y, row_lower, row_upper, lower, upper;
  Input entries, start;  // either may be null
};

// Where the answers go. The statuses mirror gpuproj.Status.
struct Answers {
  enum Status : std::int8_t {
    kSolved,
    kInfeasible,
    kInvalidInput,
    kInaccurate,
    kIterationLimit,
    kTimeLimit
  };

  void* x;
  bool is_single;
  double *multipliers, *errors;
  Status* status;
};

// One of those points in float64.
class GivenPoint {
 public:
  void read(const Given& given, const Problem& problem, int point);
  void read_box(const Given& given, const Problem& problem,
                int point);  // `lower` and `upper` alone
  // Whether y and the entries are finite, and all bounds admit a value.
  bool is_valid(const Problem& problem, bool checks_rows, bool checks_columns) const;

  const double *y, *row_lower, *row_upper, *lower, *upper, *entries;
  double size;  // the largest magnitude in y, but above zero; infinite if y has a NaN

 private:
  std::vector<double> room_[6];
};

// The largest magnitude, which is infinite where there is a NaN.
double largest_magnitude(const double* values, int count);

// x in float32. Where the nearest value breaks a bound, the next one inward, if that fits.
void round_within(const double* x, const double* lower, const double* upper, int count, float* out);

}  // namespace gpuproj
