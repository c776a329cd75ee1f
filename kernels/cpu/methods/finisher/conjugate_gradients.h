// Equation (7.1) by conjugate gradients with an SSOR preconditioner, where a factor costs too much.
// Neither the matrix nor the preconditioner is formed: both are sweeps over the rows of the face.
#pragma once

#include <vector>

#include "cpu/base/problem.h"
#include "cpu/base/stop.h"
#include "cpu/factor/face.h"

namespace gpuproj {

class ConjugateGradients {
 public:
  ConjugateGradients(const Problem& problem, const Face& face, double shift);

  static double step_work(const Problem& problem) {
    return 5.0 * problem.rows.entries() + 40.0 * problem.m() + 3.0 * problem.n();
  }

  // Returns whether the residual fell by `reduction`. Any iterate is a direction of ascent.
  bool solve(const std::vector<double>& gradient, std::vector<double>& direction, double reduction,
             int most_steps, Effort& effort, Stop& stop);

 private:
  void precondition(const std::vector<double>& residual, std::vector<double>& result);
  void multiply(const std::vector<double>& vector, std::vector<double>& result);

  const Problem& problem_;
  const double shift_;
  std::vector<int> active_;
  Sparse rows_;  // the active rows, on the free columns
  std::vector<double> diagonal_, pull_;
};

}  // namespace gpuproj
