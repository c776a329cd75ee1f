// Convex programs, from the caller's arrays to certified results: see shared/program. A block takes
// some points in turn, so that a batch with few programs needs little memory.
#include "cuda/factor.cuh"
#include "cuda/interior.cuh"
#include "cuda/program_point.cuh"
#include "cuda/verdict.cuh"
#include "shared/program/method.h"

using namespace gpuproj;

namespace {

using Variables = BlockVariables<ProgramPoint, ProgramMatrix>;
using Method = ProgramMethod<double, ProgramMatrix, const BlockFactor, ProgramPoint, Variables>;
using Units = ProgramUnits<ProgramMatrix, ProgramPoint>;

__device__ ProgramAnswer<double> answer_in(Arena& arena, int m, int n) {
  const ProgramAnswer<double> answer{arena.take(n), arena.take(m), arena.take(m)};
  BlockPasses::each(n + 2 * m, [&](int k) { answer.x[k] = 0; });
  return answer;
}

// One that its projection's methods have left, with no slight weight, is theirs to go on with.
__device__ bool is_projection(const ProgramPoint& point, const Given& all) {
  double most = 0, most_inverse = 0;
  point.matrix.each(point.n, [&](int j) {
    most = larger(most, point.weights[j]);
    most_inverse = larger(most_inverse, 1 / larger(point.weights[j], 1e-300));
  });
  point.matrix.take_largest(most, most_inverse);
  return !all.cost.data && !all.metric.data && most > 1e-290 &&
         most * most_inverse * kSlightWeight * 1e-9 < 1;
}

class BlockProgram {
 public:
  __device__ BlockProgram(const Programs& tables, const Given& all, Arena& arena)
      : t_(tables),
        caller_(tables, all, tables.values, tables.couplings, arena),
        own_(tables, all, tables.scaled_values, tables.scaled_couplings, arena),
        own_row_scales_(caller_.own_entries ? arena.take(own_.m) : nullptr),
        units_(caller_.matrix, caller_, own_row_scales_ ? own_row_scales_ : tables.row_scales,
               tables.column_scales),
        answer_(answer_in(arena, own_.m, own_.n)),
        second_(answer_in(arena, own_.m, own_.n)),
        ray_(arena.take(own_.m)),
        rest_(arena) {}

  __device__ void solve(const GivenPoint& given, const Given& all, const Results& results,
                        const ProgramCall& call) {
    const bool is_valid = caller_.read(given, Vector(all.cost, given.point)) && is_convex(given);
    if (!is_valid) return given.write_invalid<WholeBlock>(results);
    if (call.follows && is_projection(caller_, all)) return;
    const bool breaks_ties = !given.has_metric && !call.has_only_equalities && t_.breaks_ties;
    scale(given, breaks_ties ? results.tol : 0);
    Report report{kUnfinished, 0, 0, 0};
    double error =
        call.may_start ? search(call, breaks_ties, results.tol, report.steps) : infinity();
    units_.restore(answer_);
    if (!call.has_only_equalities && error < infinity()) {
      const ProgramCertificate<double, ProgramMatrix, ProgramPoint> check(caller_.matrix, caller_,
                                                                          answer_, rest_);
      error = larger(error, check.error());
    }
    const bool may_be_empty =
        call.may_start && !call.has_only_equalities && !(error <= results.tol);
    write_verdict(given, caller_.matrix, answer_.x, answer_.multipliers,
                  may_be_empty ? ray_ : nullptr, error, results, report);
  }

 private:
  __device__ bool is_convex(const GivenPoint& given) const {
    return !given.has_metric || is_semidefinite<BlockPasses>(given.n, given.weights, rest_.next);
  }

  __device__ void scale(const GivenPoint& given, double tol) {
    const Pattern& pattern = t_.pattern;
    BlockPasses::each(own_row_scales_ ? own_.m : 0, [&](int i) {
      own_row_scales_[i] = 1 / power_near(largest_in_row(pattern, caller_.own_entries, i));
      for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
        own_.own_entries[p] = caller_.own_entries[p] * own_row_scales_[i];
    });
    // The shared ones are then the products of the columns' scales.
    BlockPasses::each(own_.own_couplings ? t_.coupling_starts[own_.n] : 0, [&](int p) {
      own_.own_couplings[p] = caller_.own_couplings[p] * t_.scaled_couplings[p];
    });
    caller_.units = own_row_scales_ ? own_row_scales_ : given.model.to_unit;
    units_.choose_units(t_.coupling_starts[own_.n] == 0);
    units_.scale_into(own_, tol);
    own_.coupling_scale = units_.coupling_scale();
  }

  // A second turn breaks a tie, or settles a singular face. Returns the error.
  __device__ double search(const ProgramCall& call, bool breaks_ties, double tol,
                           int& steps) const {
    Arena arena = rest_;
    const BlockMatrix<const double*> system(
        t_.system, t_.system_values ? t_.system_values : own_.matrix.entries, arena);
    const BlockFactor factor(system, t_.schedule, arena);
    Variables variables(own_, arena);
    const KeptColumns kept{t_.kept, t_.edges, t_.kept_columns, t_.edge_starts, t_.nodes};
    double error = infinity();
#pragma unroll 1
    for (int turn = 0; turn < 2; ++turn) {
      const bool is_tie = turn && !call.has_only_equalities;
      const Method method(own_.matrix, factor, own_, kept, variables,
                          {call.aim * tol, breaks_ties && !turn, false}, arena);
      const ProgramAnswer<double> best = is_tie ? second_ : answer_;
      const ProgramOutcome<double> found = call.has_only_equalities
                                               ? method.solve_equalities(1, best)
                                               : method.solve(1, best, [] { return true; });
      steps += static_cast<int>(found.steps);
      if (is_tie) {
        if (found.error <= tol) units_.adopt_tie(answer_, second_);
        break;
      }
      error = found.error;
      if (!(error <= tol) && call.has_only_equalities) {
        add_ridge(own_.matrix, own_);
      } else if (error <= tol && found.tie > kLeastTie) {
        units_.pose_tie(own_, answer_);
      } else {
        if (!(error <= tol)) take_ray(method.path_multipliers());
        break;
      }
    }
    return error;
  }

  // On an empty set the interior method's multipliers run off along one.
  __device__ void take_ray(const double* multipliers) const {
    const double* const scales = own_row_scales_ ? own_row_scales_ : t_.row_scales;
    BlockPasses::each(own_.m, [&](int i) {
      ray_[i] = is_finite(multipliers[i]) ? multipliers[i] * scales[i] : 0;
    });
  }

  const Programs& t_;
  ProgramPoint caller_, own_;
  double* const own_row_scales_;
  Units units_;
  const ProgramAnswer<double> answer_, second_;
  double* const ray_;
  const Arena rest_;
};

}  // namespace

// If it `follows` other kernels, it takes only the points that those have not decided.
GPUPROJ_LARGE_KERNEL solve_programs(GPUPROJ_IN_PLACE Model model, GPUPROJ_IN_PLACE Given all,
                                    GPUPROJ_IN_PLACE Programs tables, Vectors scratch,
                                    Results results, ProgramCall call, int in_shared) {
  const auto is_open = [&](int point) {
    return !call.follows || report_of(results.reports, point).status > kInfeasible;
  };
  const int count = (all.count - blockIdx.x + gridDim.x - 1) / gridDim.x;
  double open = 0;
  BlockPasses::each(count, [&](int k) { open += is_open(blockIdx.x + k * gridDim.x); });
  BlockPasses::add_up(open);
#pragma unroll 1
  for (int point = blockIdx.x; point < all.count && open > 0; point += gridDim.x) {
    if (!is_open(point)) continue;
    __syncthreads();
    Arena arena = workspace_of(scratch, blockIdx.x, in_shared);
    BlockProgram(tables, all, arena).solve({model, all, point}, all, results, call);
  }
}
