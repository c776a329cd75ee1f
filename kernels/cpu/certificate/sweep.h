// A direct kernel takes each point from the caller's arrays to the result in one pass, in cache,
// with no reduction. What it cannot solve keeps its status, and goes the long way.
#pragma once

#include "cpu/base/stop.h"
#include "cpu/base/table.h"
#include "cpu/certificate/certifier.h"

namespace gpuproj {

struct Sweep {
  // It looks at the clock only now and then.
  bool must_stop(int point) const { return point % 64 == 0 && stop.requested(); }

  const Given& given;
  const double* inverse_weights;  // may be null
  double tol;
  Answers answers;
  PerPoint<std::int32_t> counters;
  Stop& stop;
};

// The end of a point's pass: the certificate, and the rounding.
class Judge {
 public:
  Judge(const Problem& problem, const Sweep& sweep);

  // Reads the point, and returns whether it is valid.
  bool read(int point);
  const GivenPoint& given() const { return candidate_.given; }
  // Where a kernel may write.
  double* x(int point);
  double* multipliers(int point) const { return sweep_.answers.multipliers + point * m_; }

  // `error_bound` comes from the caller's data. Where it is too coarse, the whole check decides.
  void conclude(int point, const double* x, double error_bound, int steps);
  // For a point that has passed, and whose x is already in the result.
  void accept(int point, double error, int steps) const {
    sweep_.counters[point][kIterations] += steps;
    sweep_.answers.errors[point] = error;
    sweep_.answers.status[point] = Answers::kSolved;
  }

 private:
  void round(int point, const double* found, float* out);

  const Problem& problem_;
  const Sweep& sweep_;
  const std::ptrdiff_t m_, n_;
  Candidate candidate_;
  int read_point_ = -1;
  bool has_valid_bounds_ = false;  // those that all points share
  std::unique_ptr<Certifier> certifier_;
  std::vector<double> workspace_;
  std::vector<float> least_, most_;  // a shared box, rounded inward
};

void sweep_box(const Problem& problem, const Sweep& sweep);
// It takes only a plain simplex, and leaves the rest to the next.
void sweep_simplex(const Problem& problem, const Sweep& sweep);
void sweep_disjoint_rows(const Problem& problem, const Sweep& sweep);
void sweep_table(const Problem& problem, const VariableTable& table, const Sweep& sweep);
// Row i is c (x[i + 1] - x[i]), and the rows' and the variables' bounds are the same for all.
void sweep_isotonic(const Problem& problem, const Sweep& sweep);

}  // namespace gpuproj
