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

  // The point's vector, converted in `workspace` where that is needed.
  const double* read(int point, int width, std::vector<double>& workspace) const;
};

struct Given {
  int count;
  // A bound that all points share is float64, with its infinities already in place.
  Input y, row_lower, row_upper, lower, upper;
  Input entries, start;                  // these may be null
  Input weights, metric, penalty, cost;  // and these. The first two replace the projector's norm
  int own_sides = 0;  // a bit for each of the `kSides` that is not the polyhedron's

  struct Field {
    const char* name;  // in gpuproj/_call/arguments.py
    Input Given::* input;
  };
  static constexpr Field kFields[] = {{"Y", &Given::y},
                                      {"row_lower", &Given::row_lower},
                                      {"row_upper", &Given::row_upper},
                                      {"lower", &Given::lower},
                                      {"upper", &Given::upper},
                                      {"entries", &Given::entries},
                                      {"warm_start", &Given::start},
                                      {"weights", &Given::weights},
                                      {"metric", &Given::metric},
                                      {"penalty", &Given::penalty},
                                      {"cost", &Given::cost}};
  static constexpr Input Given::* kSides[] = {&Given::row_lower, &Given::row_upper, &Given::lower,
                                              &Given::upper};
};

// Where the answers go. The statuses mirror gpuproj.Status.
struct Answers {
  enum Status : std::int8_t {
    kSolved,
    kInfeasible,
    kInvalidInput,
    kInaccurate,
    kIterationLimit,
    kTimeLimit,
    kUncheckedRay = 7,  // in the multipliers. Python checks it, and no result has this status
    kHandedOver         // nor this one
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
  // Whether y and the entries are finite, all bounds admit a value, the weights are positive and
  // finite, and no penalty is negative.
  bool is_valid(const Problem& problem, bool checks_rows, bool checks_columns) const;
  // The same, with a finite cost, and weights that may be zero.
  bool is_valid_program(const Problem& problem) const;

  const double *y, *row_lower, *row_upper, *lower, *upper, *entries;
  const double *weights, *metric, *penalty, *cost;
  const double* inverse_weights;  // of its own weights or its metric's diagonal, or else null
  double size;  // the largest magnitude in y, but above zero; infinite if y has a NaN

 private:
  bool is_valid_from(double least_weight, const Problem& problem, bool checks_rows,
                     bool checks_columns) const;

  std::vector<double> workspace_[11];
};

// The largest magnitude, which is infinite where there is a NaN.
double largest_magnitude(const double* values, int count);

// x in float32. Where the nearest value breaks a bound, the next one inward, if that fits.
void round_within(const double* x, const double* lower, const double* upper, int count, float* out);

}  // namespace gpuproj
