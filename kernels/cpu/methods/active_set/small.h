// Small polyhedra in one pass: a tile goes from the caller's arrays through a method and the
// certificate to the result. Each point may have its own matrix, weights or metric.
#pragma once

#include "cpu/base/lanes.h"
#include "cpu/certificate/sweep.h"
#include "shared/dense_metric.h"
#include "shared/small_active_set.h"

namespace gpuproj::GPUPROJ_TARGET {

class SmallTile {
 public:
  SmallTile(const Problem& problem, const Sweep& sweep, bool has_disjoint_rows)
      : m(problem.m()),
        n(problem.n()),
        row_lower(m),
        row_upper(m),
        lower(n),
        upper(n),
        has_metric(sweep.given.metric.data),
        problem_(problem),
        sweep_(sweep),
        has_disjoint_rows_(has_disjoint_rows),
        is_own_(sweep.given.entries.data),
        entries_(is_own_ ? problem.rows.entries() : 0),
        rows_(problem.rows),
        y_(n),
        inverse_norms_(m),
        multipliers_(m),
        memory_(has_disjoint_rows ? 4 * n : small_active_set_entries(n)),
        weights_(n, Pack(1)),
        inverse_weights_(n, Pack(1)),
        factor_(has_metric ? n * n : 0) {
    metric = factor_.data();
    if (is_own_) rows_.own = entries_.data();
    for (int j = 0; j < n && sweep.inverse_weights; ++j) {
      weights_[j] = Pack(1) / (inverse_weights_[j] = Pack(sweep.inverse_weights[j]));
    }
  }

  void run() {
    Judge judge(problem_, sweep_);
    std::vector<double> x(n);
    for (int first = 0; first < sweep_.given.count && !sweep_.must_stop(first); first += kLanes) {
      const int count = std::min(kLanes, sweep_.given.count - first);
      for (int lane = 0; lane < kLanes; ++lane) points_[lane] = first + lane % count;
      const Mask is_valid = load(first == 0);
      Pack* const found = memory_.data();
      const Pack allowed = start(found, is_valid);
      const Pack steps =
          choose(is_valid, has_disjoint_rows_ ? solve_rows(found) : solve_by_active_set(allowed),
                 Pack(-1));
      const Pack error = bound_error(found);
      const bool is_stored = all((steps >= Pack(0)) & (error <= Pack(sweep_.tol))) && store(found);
      for (int lane = 0; lane < count; ++lane) {
        if (steps[lane] < 0) continue;
        store_lane(multipliers_, lane, judge.multipliers(first + lane));
        if (is_stored) {
          judge.accept(first + lane, error[lane], static_cast<int>(steps[lane]));
          continue;
        }
        for (int j = 0; j < n; ++j) x[j] = found[j][lane];
        judge.conclude(first + lane, x.data(), error[lane], static_cast<int>(steps[lane]));
      }
    }
  }

  GPUPROJ_MEMBER Pack activity(int i, const Pack* x) const {
    const int first = problem_.rows.start[i];
    if (!is_own_ || problem_.rows.start[i + 1] - first < n) return rows_.times(i, x).sum;
    return dot_product<Pack>(rows_.own + first, x, n);
  }
  GPUPROJ_MEMBER Pack inverse_norm(int i) const { return inverse_norms_[i]; }
  GPUPROJ_MEMBER Pack weight(int j) const { return weights_[j]; }
  GPUPROJ_MEMBER Pack inverse_weight(int j) const { return inverse_weights_[j]; }

  void load_normal(const Pack& index, Pack* normal) const {
    const Sparse& rows = problem_.rows;
    std::fill_n(normal, n, Pack(0));
    for (int lane = 0; lane < kLanes; ++lane) {
      const int i = static_cast<int>(index[lane]);
      if (i >= m) normal[i - m][lane] = 1;
      if (i < 0 || i >= m) continue;
      const int* const columns = rows.index.data();
      const int first = rows.start[i], end = rows.start[i + 1];
      if (is_own_) {
        for (int p = first; p < end; ++p) normal[columns[p]][lane] = rows_.own[p][lane];
      } else {
        for (int p = first; p < end; ++p) normal[columns[p]][lane] = rows.value[p];
      }
    }
  }

  const int m, n;
  bool has_bounds = false;
  Packs row_lower, row_upper, lower, upper;
  const bool has_metric;
  Pack* metric;

 private:
  GPUPROJ_MEMBER Pack entry(int p) const {
    return is_own_ ? rows_.own[p] : Pack(problem_.rows.value[p]);
  }

  void load_bound(Packs& packs, const Input& input, bool is_first) const {
    if (!is_first && !input.stride) return;
    load_points(packs.data(), packs.size(), input, points_);
    for (Pack& bound : packs) bound = as_bound(bound);
  }

  // Writes the whole tile, unless rounding might take it over a bound.
  bool store(const Pack* x) const {
    const auto to = [&](auto* data) {
      decltype(data) vectors[kLanes];
      for (int lane = 0; lane < kLanes; ++lane)
        vectors[lane] = data + static_cast<std::ptrdiff_t>(points_[lane]) * n;
      store_lanes(x, n, vectors);
      return true;
    };
    const Answers& answers = sweep_.answers;
    if (!answers.is_single) return to(static_cast<double*>(answers.x));
    return has_single_bounds_ && to(static_cast<float*>(answers.x));
  }

  bool fits_single(const Input& bound) const {
    if (bound.stride) return bound.is_single;
    const double* const values = static_cast<const double*>(bound.data);
    return std::all_of(values, values + n,
                       [](double each) { return static_cast<float>(each) == each; });
  }

  // Returns which points have a valid one.
  Mask load_norm(bool is_first) {
    const Input& input = has_metric ? sweep_.given.metric : sweep_.given.weights;
    if (!input.data || !(is_first || input.stride)) return has_norm_;
    if (has_metric) {
      Pack* const given = memory_.data();
      load_points(given, n * n, input, points_);
      for (int j = 0; j < n; ++j) weights_[j] = given[j * n + j];
      invert_factor<Pack, Alone>(n, given, metric, true);
    } else {
      load_points(weights_.data(), n, input, points_);
    }
    has_norm_ = (has_metric ? factor_.back() : Pack(1)) > Pack(0);
    for (int j = 0; j < n; ++j) {
      inverse_weights_[j] = Pack(1) / weights_[j];
      has_norm_ = has_norm_ & (weights_[j] >= Pack(kTiny)) & (weights_[j] < Pack(kInfinity));
    }
    return has_norm_;
  }

  // Returns which points are valid, and in a range where no square overflows.
  Mask load(bool is_first) {
    const Given& given = sweep_.given;
    const Pack zero(0), infinity(kInfinity);
    load_points(y_.data(), n, given.y, points_);
    load_bound(row_lower, given.row_lower, is_first);
    load_bound(row_upper, given.row_upper, is_first);
    load_bound(lower, given.lower, is_first);
    load_bound(upper, given.upper, is_first);
    if (is_own_) load_points(entries_.data(), entries_.size(), given.entries, points_);
    for (int i = 0; i < m && (is_own_ || is_first); ++i) {
      Pack squares(0);
      for (int p = problem_.rows.start[i]; p < problem_.rows.start[i + 1]; ++p)
        squares += entry(p) * entry(p);
      inverse_norms_[i] = choose(squares == zero, Pack(1), Pack(1) / square_root(squares));
    }
    Mask is_valid = load_norm(is_first);
    const auto admit = [&](const Pack& least, const Pack& most) GPUPROJ_LAMBDA {
      is_valid = is_valid & (least <= most) & (least < infinity) & (most > zero - infinity);
    };
    for (int i = 0; i < m; ++i) {
      admit(row_lower[i], row_upper[i]);
      is_valid = is_valid & (inverse_norms_[i] > zero);
    }
    has_bounds = false;
    for (int j = 0; j < n; ++j) {
      admit(lower[j], upper[j]);
      is_valid = is_valid & (magnitude(y_[j]) < infinity);
      has_bounds |= any((lower[j] > zero - infinity) | (upper[j] < infinity));
    }
    return is_valid;
  }

  // Sets x to y, with masks cut down. Returns the violation that counts as none.
  Pack start(Pack* x, const Mask& is_valid) {
    const Pack zero(0);
    Pack size(0), largest(0);
    for (int j = 0; j < n; ++j) {
      size = larger(size, magnitude(clip(y_[j], lower[j], upper[j])));
      largest = larger(largest, magnitude(y_[j]));
    }
    for (int i = 0; i < m; ++i)
      size = larger(size, inverse_norms_[i] * larger(row_lower[i], zero - row_upper[i]));
    const Pack depth = has_metric ? Pack(kInfinity)
                                  : choose(size > zero, Pack(kMaskDepth) * size, Pack(kInfinity));
    for (int j = 0; j < n; ++j)
      x[j] = choose(is_valid, clip(y_[j], lower[j] - depth, upper[j] + depth), zero);
    size_ = Pack(10) * size;
    const Pack allowed =
        Pack(larger(1e-3 * sweep_.tol, 1e-15)) * choose(size > zero, size, largest);
    return choose(is_valid, allowed, Pack(kInfinity));
  }

  // Newton's method in a bracket, a row at a time, from where all of the row's variables are free.
  Pack solve_rows(Pack* x) {
    const Sparse& rows = problem_.rows;
    const Pack zero(0), infinity(kInfinity);
    Pack steps(0);
    for (int i = 0; i < m; ++i) {
      const auto each = [&](auto visit) GPUPROJ_LAMBDA {
        for (int p = rows.start[i]; p < rows.start[i + 1]; ++p) {
          visit(rows.index[p], Pack(rows.value[p]),
                Pack(rows.value[p]) * inverse_weights_[rows.index[p]]);
        }
      };
      Pack free_activity(0), activity(0), steepest(0);
      each([&](int j, const Pack& a, const Pack& along) GPUPROJ_LAMBDA {
        free_activity += a * clip(x[j], zero - size_, size_);
        activity += a * clip(x[j], lower[j], upper[j]);
        steepest += a * along;
      });
      const Pack target = clip(activity, row_lower[i], row_upper[i]);
      Pack below = choose(target > activity, zero, zero - infinity),
           above = choose(target > activity, infinity, zero);
      Pack multiplier = clip((target - free_activity) / steepest, below, above), reach(1);
      Mask is_live = !(target == activity);
      multiplier = choose(is_live, multiplier, zero);
      for (int step = 0; step < kMostRowSteps && any(is_live); ++step) {
        Pack gap = target, terms(0), slope(0);
        each([&](int j, const Pack& a, const Pack& along) GPUPROJ_LAMBDA {
          const Pack value = x[j] + multiplier * along, clipped = clip(value, lower[j], upper[j]);
          gap -= a * clipped;
          terms += magnitude(a * clipped);
          slope += choose(clipped == value, a * along, zero);
        });
        steps += choose(is_live, Pack(1), zero);
        is_live = is_live & (magnitude(gap) > Pack(larger(1e-4 * sweep_.tol, 2e-15)) * terms);
        below = choose(gap > zero, multiplier, below);
        above = choose(gap > zero, above, multiplier);
        reach = choose(slope > zero, reach, Pack(4) * reach);
        const Pack next = multiplier + gap / choose(slope > zero, slope, steepest / reach);
        const Mask is_inside = (next > below) & (next < above);
        multiplier =
            choose(is_live, choose(is_inside, next, Pack(0.5) * (below + above)), multiplier);
      }
      each([&](int j, const Pack&, const Pack& along)
               GPUPROJ_LAMBDA { x[j] += multiplier * along; });
      multipliers_[i] = multiplier;
    }
    for (int j = 0; j < n; ++j) x[j] = clip(x[j], lower[j], upper[j]);
    return steps;
  }

  Pack solve_by_active_set(const Pack& allowed) {
    SmallActiveSet<Pack, SmallTile> method(*this, memory_.data());
    const Pack steps = method.solve(allowed);
    std::fill(multipliers_.begin(), multipliers_.end(), Pack(0));
    for (int j = 0; j < n; ++j) method.x[j] = clip(method.x[j], lower[j], upper[j]);
    for (int k = 0; k < method.slots(); ++k) {
      const Pack index = method.index(k), multiplier = method.multiplier(k),
                 bound = method.bound(k);
      for (int lane = 0; lane < kLanes; ++lane) {
        const int i = static_cast<int>(index[lane]);
        if (i >= m) method.x[i - m][lane] = bound[lane];
        if (0 <= i && i < m) multipliers_[i][lane] = multiplier[lane];
      }
    }
    return steps;
  }

  // At least the KKT error, from the caller's data alone. It allows nothing for rounding.
  Pack bound_error(const Pack* x) {
    const double least_share = 1 / std::sqrt(n);
    Pack *const pull = memory_.data() + n, *const pull_terms = pull + n,
                *const scales = pull + 2 * n;
    std::fill_n(pull, 3 * n, Pack(0));
    ErrorBound<Pack> error;
    for (int i = 0; i < m; ++i) {
      const Product<Pack> product = rows_.times(i, x);
      error.add_row(multipliers_[i], product.sum, product.terms, row_lower[i], row_upper[i]);
      if (all(multipliers_[i] == Pack(0))) continue;
      // Some |x| of the row is at least this.
      const Pack scale = product.terms * inverse_norms_[i] * Pack(least_share);
      rows_.each(i, [&](int j, const Pack& a) GPUPROJ_LAMBDA {
        const Pack term = a * multipliers_[i];
        pull[j] += term;
        pull_terms[j] += magnitude(term);
        scales[j] = choose(term == Pack(0), scales[j], larger(scales[j], scale));
      });
    }
    if (has_metric) add_couplings(x, pull, pull_terms, scales);
    for (int j = 0; j < n; ++j) {
      error.add_column(x[j], y_[j], inverse_weight(j) * pull[j], inverse_weight(j) * pull_terms[j],
                       lower[j], upper[j], scales[j]);
    }
    return error.value();
  }

  // The metric's entries off its diagonal pull on a variable, and connect it, as rows do.
  void add_couplings(const Pack* x, Pack* pull, Pack* terms, Pack* scales) const {
    for (int i = 0; i < n; ++i) {
      const Pack away = x[i] - y_[i], size = magnitude(x[i]) + magnitude(y_[i]);
      Product<Pack> own{pull[i], terms[i] + weights_[i] * magnitude(x[i])};
      Pack scale = scales[i];
      for (int j = i + 1; j < n; ++j) {
        const Pack entry = metric[i * n + j];
        own.sum -= entry * (x[j] - y_[j]);
        own.terms += magnitude(entry) * (magnitude(x[j]) + magnitude(y_[j]));
        pull[j] -= entry * away;
        terms[j] += magnitude(entry) * size;
        scale = choose(entry == Pack(0), scale, larger(scale, magnitude(x[j])));
        scales[j] = choose(entry == Pack(0), scales[j], larger(scales[j], magnitude(x[i])));
      }
      pull[i] = own.sum, terms[i] = own.terms, scales[i] = scale;
    }
  }

  static constexpr double kMaskDepth = 1e3;
  static constexpr int kMostRowSteps = 24;

  const Problem& problem_;
  const Sweep& sweep_;
  const bool has_disjoint_rows_, is_own_;
  const bool has_single_bounds_ =
      fits_single(sweep_.given.lower) && fits_single(sweep_.given.upper);
  int points_[kLanes];
  Pack size_;  // that no entry of y exceeds, unless it is far beyond its bound
  Packs entries_;
  Lines<Pack> rows_;
  Packs y_, inverse_norms_, multipliers_, memory_;
  Packs weights_, inverse_weights_, factor_;
  Mask has_norm_ = Pack(0) == Pack(0);
};

static void solve_small(const Problem& problem, const Sweep& sweep, bool has_disjoint_rows) {
  SmallTile(problem, sweep, has_disjoint_rows).run();
}

}  // namespace gpuproj::GPUPROJ_TARGET
