#include "cpu/methods/active_set/dense_active_set.h"

#include <cmath>
#include <optional>

#include "cpu/base/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

constexpr double kLeastPivot = 1e-9;  // below it, a normal counts as dependent on the active ones

// It keeps the inverse of the active normals' Gram matrix. That is less stable than a factor, but
// has no chains of dependent operations, and every answer is certified afterwards.
class DenseActiveSet {
 public:
  explicit DenseActiveSet(const DenseModel& model) : model_(model), count_(model.constraints()) {
    fit();
  }

  // To the model's number of independent equalities.
  void fit() {
    has_bounds_ = false;
    if (std::exchange(rank_, model_.basis.rows) == model_.basis.rows) return;
    const DenseModel& model = model_;
    capacity_ = std::min(count_, model.n - rank_) + 1;
    inverse_.reset(capacity_, capacity_);
    own_grams_.reset(model.gram.rows ? 0 : capacity_, count_);
    active_.resize(capacity_);
    grams_.resize(capacity_);
    for (auto* vector : {&activity_, &lower_, &upper_}) vector->resize(padded(count_));
    for (auto* vector : {&forces_, &signs_, &response_, &scratch_})
      vector->resize(padded(capacity_));
    for (auto* vector : {&targets_, &gaps_, &equality_forces_})
      vector->resize(padded(model.basis.rows));
    x_.resize(padded(model.n));
  }

  GPUPROJ_VECTORIZED bool solve(const Points& points, int point, double tolerance, Stop& stop) {
    if (!load(points, point, tolerance)) return false;
    size_ = 0;
    int& steps = points.counters[point][kIterations];
    for (int taken = 1; taken < 5 * capacity_ + 50; ++taken) {
      const int worst = most_violated(tolerance * points.size[point]);
      if (worst < 0) {
        store(points, point);
        return true;
      }
      if (!enforce(worst, steps) || (taken % 64 == 0 && stop.requested())) return false;
    }
    return false;
  }

 private:
#define GPUPROJ_PART inline __attribute__((always_inline))

  // Returns false where the point's equalities are not those of the model, or are inconsistent.
  GPUPROJ_PART bool load(const Points& points, int point, double tolerance) {
    const double *least = points.row_lower[point], *most = points.row_upper[point];
    const int rank = model_.basis.rows;
    for (int k = 0; k < rank; ++k) {
      if ((gaps_[k] = least[model_.equalities[k]]) != most[model_.equalities[k]]) return false;
    }
    if (!has_bounds_ || !points.shares_bounds()) {
      std::fill(targets_.begin(), targets_.end(), 0);
      add_rows(model_.inverse_by_column, gaps_.data(), targets_.data());
      for (int d = 0; d < model_.dependencies.rows; ++d) {
        const int i = model_.dependent_equalities[d];
        const double implied = dense_dot(model_.dependencies[d], targets_.data(), rank);
        const double slack = tolerance * (points.size[point] + std::abs(implied));
        if (implied < least[i] - slack || implied > most[i] + slack) return false;
      }
      // The bounds, less what the equalities add to each activity.
      std::fill(activity_.begin(), activity_.end(), 0);
      add_rows(model_.overlaps_by_column, targets_.data(), activity_.data());
      int c = 0;
      const auto add = [&](double low, double high) {
        lower_[c] = low - activity_[c];
        upper_[c] = high - activity_[c];
        ++c;
      };
      for (int i : model_.rows) add(least[i], most[i]);
      for (int j : model_.columns) add(points.lower[point][j], points.upper[point][j]);
      has_bounds_ = true;
    }
    std::fill(activity_.begin(), activity_.end(), 0);
    add_rows(model_.normals_by_column, points.y[point], activity_.data());
    return true;
  }

  GPUPROJ_PART int most_violated(double allowed) {
    const double *activity = activity_.data(), *lower = lower_.data(), *upper = upper_.data();
    const int width = padded(count_);
    for (int k = 0; k < size_; ++k)
      activity_[active_[k]] = signs_[k] > 0 ? lower[active_[k]] : upper[active_[k]];
    // The index rides in the low bits, so that one reduction finds both. It costs a few digits.
    const std::uint64_t index_bits = (std::uint64_t{2} << std::ilogb(width + 1)) - 1;
    double worst = 0;
#pragma omp simd reduction(max : worst)
    for (long c = 0; c < width; ++c) {
      const double violation =
          larger(larger(lower[c] - activity[c], activity[c] - upper[c]), 1e-300);
      worst = larger(worst,
                     __builtin_bit_cast(
                         double, (__builtin_bit_cast(std::uint64_t, violation) & ~index_bits) | c));
    }
    if (!(worst > larger(allowed, 2e-300))) return -1;
    return static_cast<int>(__builtin_bit_cast(std::uint64_t, worst) & index_bits);
  }

  GPUPROJ_PART const double* gram_row(int c) {
    if (model_.gram.rows) return model_.gram[c];
    int slot = 0;
    while (std::find(grams_.begin(), grams_.begin() + size_, own_grams_[slot]) !=
           grams_.begin() + size_)
      ++slot;
    std::fill_n(own_grams_[slot], own_grams_.width, 0);
    add_rows(model_.normals_by_column, model_.normals[c], own_grams_[slot]);
    return own_grams_[slot];
  }

  // Raises the force of constraint c until it holds, dropping those whose force reaches zero.
  GPUPROJ_PART bool enforce(int c, int& steps) {
    if (c >= count_) return false;
    const double* const gram = gram_row(c);
    const double sign = activity_[c] < lower_[c] ? 1 : -1, bound = sign > 0 ? lower_[c] : upper_[c];
    for (double force = 0;;) {
      ++steps;
      const int width = padded(size_);
      for (int k = 0; k < size_; ++k) scratch_[k] = gram[active_[k]];
      std::fill_n(response_.begin(), padded(size_ + 1), 0);
      add_rows([&](int k) { return inverse_[k]; }, scratch_.data(), size_, width, response_.data());
      double pivot = gram[c];
      for (int k = 0; k < size_; ++k) pivot -= scratch_[k] * response_[k];

      const bool independent = pivot > kLeastPivot && size_ + 1 < capacity_;
      double step = independent ? sign * (bound - activity_[c]) / pivot : kInfinity;
      int blocker = -1;
      for (int k = 0; k < size_; ++k) {
        const double rate = sign * signs_[k] * response_[k],
                     held = larger(signs_[k] * forces_[k], 0.0);
        if (!(held < step * rate) || rate < 1e-12) continue;
        step = held / rate;
        blocker = k;
      }
      if (!(step < kInfinity)) return false;

      for (int k = 0; k < size_; ++k) forces_[k] += scratch_[k] = -sign * step * response_[k];
      force += scratch_[size_] = sign * step;
      grams_[size_] = gram;
      add_rows([&](int k) { return grams_[k]; }, scratch_.data(), size_ + 1, padded(count_),
               activity_.data());
      if (blocker < 0) {
        add(c, sign, force, pivot);
        return true;
      }
      drop(blocker);
    }
  }

  // inverse += scale * vector vector', over the first `count` rows and columns.
  GPUPROJ_PART void add_outer_product(const double* vector, double scale, int count) {
    const int width = padded(count);
    for (int k = 0; k < count; ++k) {
      double* const row = inverse_[k];
      const double factor = scale * vector[k];
#pragma omp simd
      for (int j = 0; j < width; ++j) row[j] += factor * vector[j];
    }
  }

  GPUPROJ_PART void add(int c, double sign, double force, double pivot) {
    active_[size_] = c;
    signs_[size_] = sign;
    forces_[size_] = force;
    response_[size_] = -1;
    for (int k = 0; k < size_; ++k) inverse_[k][size_] = 0;
    std::fill_n(inverse_[size_], inverse_.width, 0);
    add_outer_product(response_.data(), 1 / pivot, ++size_);
  }

  // The last constraint takes the place of the one that leaves.
  GPUPROJ_PART void drop(int place) {
    std::copy_n(inverse_[place], inverse_.width, scratch_.begin());
    add_outer_product(scratch_.data(), -1 / scratch_[place], size_);
    const int last = --size_;
    for (int j = 0; j < inverse_.width; ++j) inverse_[place][j] = inverse_[last][j];
    for (int k = 0; k < last; ++k) inverse_[k][place] = std::exchange(inverse_[k][last], 0);
    active_[place] = active_[last];
    signs_[place] = signs_[last];
    forces_[place] = forces_[last];
    grams_[place] = grams_[last];
  }

  GPUPROJ_PART void store(const Points& points, int point) {
    const double *y = points.y[point], *lower = points.lower[point], *upper = points.upper[point];
    double *const x = points.x[point], *const multipliers = points.multipliers[point];
    const int rank = model_.basis.rows, rows = static_cast<int>(model_.rows.size());
    std::fill(gaps_.begin(), gaps_.end(), 0);
    add_rows(model_.basis_by_column, y, gaps_.data());
    for (int k = 0; k < rank; ++k) gaps_[k] = targets_[k] - gaps_[k];
    std::copy_n(y, model_.n, x_.begin());
    add_rows(model_.basis, gaps_.data(), x_.data());
    add_rows([&](int k) { return model_.normals[active_[k]]; }, forces_.data(), size_,
             model_.normals.width, x_.data());
    for (int j = 0; j < model_.n; ++j) x[j] = clip(x_[j], lower[j], upper[j]);

    std::fill_n(multipliers, model_.m, 0);
    for (int k = 0; k < size_; ++k) {
      scratch_[k] = -forces_[k];
      if (active_[k] < rows) {
        multipliers[model_.rows[active_[k]]] = signs_[k] * larger(signs_[k] * forces_[k], 0.0);
      } else {
        const int j = model_.columns[active_[k] - rows];
        x[j] = signs_[k] > 0 ? lower[j] : upper[j];
      }
    }
    add_rows([&](int k) { return model_.overlaps[active_[k]]; }, scratch_.data(), size_,
             model_.overlaps.width, gaps_.data());
    std::fill(equality_forces_.begin(), equality_forces_.end(), 0);
    add_rows(model_.inverse, gaps_.data(), equality_forces_.data());
    for (int k = 0; k < rank; ++k) multipliers[model_.equalities[k]] = equality_forces_[k];
  }

  const DenseModel& model_;
  const int count_;
  int rank_ = -1, capacity_ = 0, size_ = 0;
  bool has_bounds_ = false;
  DenseMatrix inverse_, own_grams_;
  std::vector<int> active_;
  std::vector<const double*> grams_;
  std::vector<double> activity_, lower_, upper_;             // by constraint
  std::vector<double> forces_, signs_, response_, scratch_;  // by place in the active set
  std::vector<double> targets_, gaps_, equality_forces_;     // by row of the basis
  std::vector<double> x_;
};

}  // namespace

void solve_dense(const DenseModel& model, const Points& points, double tolerance, Stop& stop) {
  std::optional<DenseModel> own;
  if (points.entries.data) own.emplace(model).gram.rows = 0;
  DenseActiveSet method(own ? *own : model);
  for (int point = 0; point < points.count; ++point) {
    if (point % 16 == 0 && stop.requested()) return;
    if (points.outcome[point] != kPending) continue;
    if (own) {
      own->load(points.entries[point], false);
      method.fit();
    }
    if (method.solve(points, point, tolerance, stop)) points.outcome[point] = kFinished;
  }
}

}  // namespace gpuproj
