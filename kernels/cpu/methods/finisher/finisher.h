// DASS (Hager and Zhang, Algorithm 4.1) around DASA (Algorithms 7.1 and 7.2), one point at a time.
#pragma once

#include <memory>
#include <vector>

#include "cpu/base/stop.h"
#include "cpu/factor/factor.h"
#include "cpu/methods/finisher/iterate.h"
#include "cpu/methods/finisher/line_search.h"
#include "cpu/methods/finisher/local_ascent.h"

namespace gpuproj {

// Keeps its factor for the next point. A copy carries on from the same state.
class Finisher {
 public:
  // `shift` is added to the diagonal of (7.1), whose matrix is often singular. `may_iterate` lets
  // conjugate gradients stand in for the factor.
  Finisher(std::shared_ptr<const Analysis> analysis, double shift, bool may_iterate);

  // Returns the work that it counted. Beyond `most_work` it leaves the rest pending.
  double run(const Points& points, double tolerance, double most_work, Stop& stop);

  // Takes the solved `point` as the neighbour. Returns the work.
  double remember(const Points& points, int point);
  bool has_neighbour() const { return has_neighbour_; }
  // The neighbour's, in the order of the analysis.
  const Factor& factor() const { return factor_; }
  const std::vector<double>& multipliers() const { return neighbour_multipliers_; }

  double most_steps = kInfinity;  // on one point, beside its own limit

 private:
  struct Progress {
    double milestone = kInfinity, best_error = kInfinity;
    int idle_steps = 0;
  };

  double finish(const Points& points, int point, double tolerance, double most_work, Stop& stop);
  void load(const Points& points, int point);
  Outcome solve(double tolerance, double most_work, Stop& stop);
  Outcome converge(double tolerance, double most_work, Stop& stop);
  bool sharpen(double tolerance, Stop& stop);
  bool take_step(double tolerance, bool restart, Stop& stop);
  bool has_converged(double tolerance);
  bool has_stalled();
  void take_gradient_steps();
  bool has_unidentified_rows() const;
  bool take_newton_step(Stop& stop);
  bool follows_flat_parts();
  void adapt_shift(bool was_cut_short, double curvature);
  void conjugate_direction();
  bool iterate_for_direction(Stop& stop);
  void factor_for_direction();
  bool finds_ray(const std::vector<double>& candidate, bool has_factor);

  std::shared_ptr<const Analysis> analysis_;
  double least_shift_, shift_;
  double wasted_work_ = 0, shift_patience_ = 0.25;  // see `adapt_shift`
  bool may_iterate_;
  Iterate iterate_;
  Factor factor_;
  LineSearch search_;
  LocalAscent local_;
  Effort effort_;
  std::vector<double> gradient_, direction_, ray_, neighbour_multipliers_;
  Face previous_face_;
  std::vector<double> last_gradient_, last_direction_, best_multipliers_, best_x_;
  double last_energy_ = 0;
  bool has_ray_ = false, has_neighbour_ = false;
  double error_ = 0, gamma_ = 0;
  double amplification_ = 0;  // of the last Newton step: see `stopping_error`
  Progress progress_;
  bool is_local_ = false;                             // whether the overall error has been met
  int iteration_pause_ = 0, iteration_failures_ = 0;  // conjugate gradients back off on failure
  int calm_steps_ = 0;                                // Newton steps since the face last changed
};

}  // namespace gpuproj
