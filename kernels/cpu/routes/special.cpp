#include "cpu/routes/special.h"

#include "cpu/methods/active_set/dense_active_set.h"
#include "cpu/methods/closed_forms/chains.h"
#include "cpu/methods/closed_forms/disjoint_rows.h"
#include "cpu/routes/switches.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

constexpr int kMostDenseVariables = 400;
constexpr double kMostDenseEntries = 5e6;

// One method, which learns nothing.
template <class Method>
class FixedRoute : public Route {
 public:
  FixedRoute(Stage stage, double work, Method method) : stage_(stage), method_(std::move(method)) {
    name = name_of(stage), estimated_work = work;
  }

  void solve(const Work& work, Memory&) const override {
    method_(work);
    work.credit(stage_);
  }

 private:
  const Stage stage_;
  const Method method_;
};

template <class Method>
OwnedRoute fixed_route(Stage stage, Method method, double estimated_work = 0) {
  return std::make_unique<FixedRoute<Method>>(stage, estimated_work, std::move(method));
}

}  // namespace

bool has_disjoint_rows(const Problem& problem) {
  for (int j = 0; j < problem.n(); ++j) {
    if (problem.columns.count(j) > 1) return false;
  }
  return true;
}

OwnedRoute box_route(const Rows& rows) {
  if (rows.problem.m()) return nullptr;
  return fixed_route(Stage::kBox, [n = rows.problem.n()](const Work& work) {
    const Points& points = work.points;
    for (int point = 0; point < points.count; ++point) {
      for (int j = 0; j < n; ++j)
        points.x[point][j] =
            clip(points.y[point][j], points.lower[point][j], points.upper[point][j]);
      if (points.outcome[point] == kPending) points.outcome[point] = kFinished;
    }
  });
}

OwnedRoute disjoint_rows_route(const Rows& rows) {
  if (!has_disjoint_rows(rows.problem)) return nullptr;
  return fixed_route(Stage::kDisjointRows, [&problem = rows.problem](const Work& work) {
    solve_disjoint_rows(problem, work.points, *work.stop);
  });
}

OwnedRoute chains_route(const Rows& rows) {
  const Sparse& matrix = rows.problem.rows;
  if (!switches.chains) return nullptr;
  std::vector<double> signs;
  for (int i = 0; i < matrix.lines(); ++i) {
    const bool has_upper = std::isfinite(rows.bounds.row_upper[i]);
    if (matrix.count(i) != 2 || matrix.value[2 * i] * matrix.value[2 * i + 1] >= 0 ||
        (has_upper && std::isfinite(rows.bounds.row_lower[i])))
      return nullptr;
    signs.push_back(has_upper ? -1 : 1);
  }
  Chains found(rows.problem, signs);
  if (!found.fits()) return nullptr;
  return fixed_route(Stage::kChains, [chains = std::move(found)](const Work& work) {
    chains.solve(work.points, *work.stop);
  });
}

OwnedRoute dense_route(const Rows& rows, bool has_own_matrices) {
  const Problem& problem = rows.problem;
  const double m = problem.m(), n = problem.n();
  if (!switches.dense || n > kMostDenseVariables ||
      m * n > smaller(kMostDenseEntries, 10.0 * problem.rows.entries()))
    return nullptr;
  std::vector<int> equalities, inequalities, bounded;
  double products = 0, heaviest_unit = 0, heaviest_given = 0;
  for (int i = 0; i < m; ++i) {
    (rows.bounds.row_lower[i] == rows.bounds.row_upper[i] ? equalities : inequalities).push_back(i);
    heaviest_unit = larger(heaviest_unit, problem.to_unit[i]);
    heaviest_given = larger(heaviest_given, problem.to_given[i]);
  }
  for (int j = 0; j < n; ++j) {
    if (rows.is_bounded[j]) bounded.push_back(j);
    products += 1.0 * problem.columns.count(j) * problem.columns.count(j);
  }
  const double fixed = equalities.size(), constraints = inequalities.size() + bounded.size();
  const double active = smaller(larger(n - fixed, 0.0), constraints / 2);
  const double own = (m + constraints) * n +
                     active * (constraints + 4 * active) * (active + 8) / 4 +
                     has_own_matrices * 4 * fixed * (fixed + constraints) * n;
  const double border = m > 4 * n ? n : m;
  const double general =
      0.15 * m * border * border + 0.75 * smaller(products, m * border * n) + 100 * (m + n);
  if (own >= 3 * general) return nullptr;
  // The kernel compares gaps of unit rows with y, and the certificate may weigh them more.
  const double strictness = 0.01 / larger(heaviest_unit, smaller(heaviest_given, 1e3));
  return fixed_route(
      Stage::kDense,
      [strictness,
       model = DenseModel(problem, equalities, inequalities, bounded)](const Work& work) {
        solve_dense(model, work.points, strictness * work.tolerance, *work.stop);
      },
      own);
}

}  // namespace gpuproj
