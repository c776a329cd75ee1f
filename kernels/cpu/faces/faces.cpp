#include "cpu/faces/faces.h"

#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "shared/face_system.h"

namespace gpuproj {
namespace {

GPUPROJ_VECTORIZED void find_row_sides(const GivenPoint& answer, const double* multipliers, int m,
                                       Side* sides) {
  const double *lower = answer.row_lower, *upper = answer.row_upper;
#pragma omp simd
  for (int i = 0; i < m; ++i) sides[i] = row_side(multipliers[i], lower[i], upper[i]);
  for (int i = 0; i < m && answer.penalty; ++i) {
    if (std::abs(multipliers[i]) >= answer.penalty[i]) sides[i] = 0;
  }
}

GPUPROJ_VECTORIZED void find_column_sides(const GivenPoint& answer, int n, double rounding,
                                          Side* sides) {
  const double *x = answer.y, *lower = answer.lower, *upper = answer.upper;
#pragma omp simd
  for (int j = 0; j < n; ++j) sides[j] = column_side(x[j], lower[j], upper[j], rounding);
}

GPUPROJ_VECTORIZED void to_single(const double* values, int count, float* out) {
  for (int k = 0; k < count; ++k) out[k] = static_cast<float>(values[k]);
}

// One row's variables, side by side.
struct Run {
  int count;
  const double *a, *free;  // 1 or 0
  double *move, *force;
};

// Moves the free variables along the row until it holds. Returns the multiplier of that.
GPUPROJ_VECTORIZED double meet_row(const Run& run, double target) {
  const double *const a = run.a, *const free = run.free;
  double *const move = run.move, *const force = run.force, squares = 0, activity = 0;
  const int count = run.count;
#pragma omp simd reduction(+ : squares, activity)
  for (int k = 0; k < count; ++k) {
    squares += free[k] * a[k] * a[k];
    activity += a[k] * move[k];
  }
  const double multiplier = squares > 0 ? (target - activity) / squares : 0;
#pragma omp simd
  for (int k = 0; k < count; ++k) {
    const double pull = multiplier * a[k], part = free[k] * pull;
    move[k] += part;
    force[k] += pull - part;
  }
  return multiplier;
}

GPUPROJ_VECTORIZED void split_by_side(const Side* sides, const double* force, const double* held,
                                      int n, double* free, double* move, double* rest) {
#pragma omp simd
  for (int j = 0; j < n; ++j) free[j] = 1 - (sides[j] & 1);
#pragma omp simd
  for (int j = 0; j < n; ++j) {
    const double given = force[j], fixed = held[j], excess = given - fixed;
    move[j] = free[j] > 0 ? given : fixed;
    rest[j] = free[j] > 0 ? 0 : excess;
  }
}

}  // namespace

double* Output::place(int point, int width, double* workspace) const {
  if (!data || is_single) return workspace;
  return static_cast<double*>(data) + static_cast<std::ptrdiff_t>(point) * width;
}

void Output::write(int point, int width, const double* values) const {
  const std::ptrdiff_t first = static_cast<std::ptrdiff_t>(point) * width;
  if (data && is_single) to_single(values, width, static_cast<float*>(data) + first);
  double* const row = place(point, width, nullptr);
  if (row && row != values) std::copy_n(values, width, row);
}

void find_sides(const Problem& problem, const Given& limits, const Input& x, const Input& found,
                PerPoint<Side> sides) {
  Given given = limits;
  given.y = x;  // so that a `GivenPoint` converts it along with its bounds
  given.entries = given.weights = given.metric = {};
  const int m = problem.m(), n = problem.n();
  GivenPoint answer;
  std::vector<double> workspace;
  for (int point = 0; point < given.count; ++point) {
    answer.read(given, problem, point);
    Side* const own = sides[point];
    if (!(answer.size < kInfinity)) {
      std::fill_n(own, m + n, kLost);
      continue;
    }
    const double* const multipliers = found.read(point, m, workspace);
    find_row_sides(answer, multipliers, m, own);
    find_column_sides(answer, n, side_rounding(given.y.is_single), own + m);
  }
}

void settle_hopeless_faces(const Problem& problem, const FaceSystems& systems) {
  const int m = problem.m(), n = problem.n();
  std::vector<double> workspace;
  for (int point = 0; point < systems.count; ++point) {
    const Side* const sides = systems.sides[point];
    const auto is_finite = [&](const Input& input, int width, const Side* held) {
      const double* const values = input.read(point, width, workspace);
      if (!values || largest_magnitude(values, width) < kInfinity) return true;
      for (int k = 0; k < width; ++k) {
        if (!std::isfinite(values[k]) && (!held || held[k])) return false;
      }
      return true;
    };
    const bool is_lost = sides[m] == kLost;
    systems.is_done[point] = is_lost || !is_finite(systems.force, n, nullptr) ||
                             !is_finite(systems.row_move, m, sides) ||
                             !is_finite(systems.bound_move, n, sides + m);
    if (!systems.is_done[point]) continue;
    workspace.assign(std::max(m, n), is_lost ? 0 : std::numeric_limits<double>::quiet_NaN());
    systems.move.write(point, n, workspace.data());
    systems.row_force.write(point, m, workspace.data());
    systems.bound_force.write(point, n, workspace.data());
  }
}

void solve_pooled_faces(const FaceProblem& face, const FaceSystems& systems) {
  if (!systems.force.data || systems.row_move.data) return;
  const int m = face.problem.m(), n = face.problem.n();
  std::vector<double> workspace, weights(n, 1), scales(m), spare(n + m), zeros(n);
  for (int j = 0; j < n && face.roots; ++j) weights[j] = face.roots[j] * face.roots[j];
  for (int i = 0; i < m; ++i)
    scales[i] =
        1 / (face.problem.rows.value[2 * i + 1] * face.norms[i] * std::sqrt(weights[i + 1]));
  for (int point = 0; point < systems.count; ++point) {
    const Side* const sides = systems.sides[point];
    if (systems.is_done[point] || std::memcmp(sides + m, zeros.data(), n)) continue;
    const double* const force = systems.force.read(point, n, workspace);
    double* const move = systems.move.place(point, n, spare.data());
    double* const row_force = systems.row_force.place(point, m, spare.data() + n);
    for (int first = 0, last = 0; first < n; first = ++last) {
      double sum = force[first], weight = weights[first], rest = 0;
      for (; last < m && sides[last]; ++last) sum += force[last + 1], weight += weights[last + 1];
      const double mean = move[last] = sum / weight;
      for (int j = first; j < last; ++j) {
        move[j] = mean;
        row_force[j] = scales[j] * (rest += weights[j] * mean - force[j]);
      }
      if (last < m) row_force[last] = 0;
    }
    systems.move.write(point, n, move);
    systems.row_force.write(point, m, row_force);
    systems.bound_force.write(point, n, zeros.data());
    systems.is_done[point] = true;
  }
}

void solve_disjoint_faces(const FaceProblem& face, const FaceSystems& systems) {
  const Sparse& rows = face.problem.rows;
  const int m = face.problem.m(), n = face.problem.n();
  std::vector<double> workspace[5], zeros(std::max(m, n)), spare(2 * n), row_force(m);
  std::vector<double> free(n), gathered_free;
  for (int point = 0; point < systems.count; ++point) {
    if (std::exchange(systems.is_done[point], true)) continue;
    const auto read = [&](const Input& input, int width, int slot) {
      return input.data ? input.read(point, width, workspace[slot]) : zeros.data();
    };
    const Side *const row_sides = systems.sides[point], *const sides = row_sides + m;
    const double *given = read(systems.force, n, 0), *held = read(systems.bound_move, n, 1),
                 *targets = read(systems.row_move, m, 2);
    double *const move = systems.move.place(point, n, spare.data()), *const force =
                                                                         systems.bound_force.place(
                                                                             point, n,
                                                                             spare.data() + n);
    if (face.roots) {
      for (int j = 0; j < n; ++j) {
        force[j] = given[j] / face.roots[j];
        move[j] = held[j] * face.roots[j];
      }
      given = force;
      held = move;
    }
    split_by_side(sides, given, held, n, free.data(), move, force);
    for (int i = 0; i < m; ++i) {
      const int first = rows.start[i], count = rows.count(i);
      row_force[i] = 0;
      if (!row_sides[i] || count == 0) continue;
      const int *const index = rows.index.data() + first, j = index[0];
      const double *const a = rows.value.data() + first, target = targets[i] / face.norms[i];
      if (index[count - 1] - j == count - 1) {
        row_force[i] = -meet_row({count, a, &free[j], &move[j], &force[j]}, target) / face.norms[i];
        continue;
      }
      workspace[3].resize(count);
      workspace[4].assign(count, 0);
      gathered_free.resize(count);
      for (int k = 0; k < count; ++k) {
        workspace[3][k] = move[index[k]];
        gathered_free[k] = free[index[k]];
      }
      row_force[i] =
          -meet_row({count, a, gathered_free.data(), workspace[3].data(), workspace[4].data()},
                    target) /
          face.norms[i];
      for (int k = 0; k < count; ++k) {
        move[index[k]] = workspace[3][k];
        force[index[k]] += workspace[4][k];
      }
    }
    for (int j = 0; j < n && face.roots; ++j) {
      move[j] /= face.roots[j];
      force[j] *= face.roots[j];
    }
    systems.move.write(point, n, move);
    systems.row_force.write(point, m, row_force.data());
    systems.bound_force.write(point, n, force);
  }
}

}  // namespace gpuproj
