#include "cpu/methods/finisher/iterate.h"

#include <algorithm>
#include <cmath>

#include "cpu/base/given.h"
#include "cpu/base/vectorized.h"
#include "shared/sparsa_step.h"

namespace gpuproj {
namespace {

GPUPROJ_VECTORIZED void copy_scaled(const double* from, double scale, std::vector<double>& to) {
  double* const out = to.data();
  for (std::size_t k = 0, count = to.size(); k < count; ++k) out[k] = scale * from[k];
}

}  // namespace

Iterate::Iterate(const Analysis& ordering)
    : analysis(ordering),
      problem(ordering.problem),
      face(problem.m(), problem.n()),
      clipped_states_(problem.n()) {
  for (auto* by_column : {&y, &lower, &upper, &unclipped, &x}) by_column->resize(problem.n());
  for (auto* by_row :
       {&row_lower, &row_upper, &multipliers, &activity, &subgradient, &terms_, &noise_}) {
    by_row->resize(problem.m());
  }
  for (int i = 0; i < problem.m(); ++i) {
    most_given_ = larger(most_given_, problem.to_given[i]);
    most_unit_ = larger(most_unit_, problem.to_unit[i]);
  }
}

void Iterate::load(const Points& points, int point, Effort& effort) {
  const int m = problem.m(), n = problem.n();
  const double *least = points.row_lower[point], *most = points.row_upper[point];
  const double extent = points.extent(point, m, n);
  scale = std::ldexp(1.0, -std::clamp(std::ilogb(extent), -1000, 1000));
  size = larger(scale * points.size[point], std::numeric_limits<double>::min());
  copy_scaled(points.y[point], scale, y);
  copy_scaled(points.lower[point], scale, lower);
  copy_scaled(points.upper[point], scale, upper);
  unclipped = y;
  travel = 0;
  penalty.resize(points.penalty.data ? m : 0);
  for (int i = 0; i < m; ++i) {
    const int row = analysis.order[i];
    row_lower[i] = scale * least[row];
    row_upper[i] = scale * most[row];
    const double start = scale * points.multipliers[point][row];
    const double price = scale * points.penalty_of(point, row);
    if (!penalty.empty()) penalty[i] = price;
    multipliers[i] = admissible(start, row_lower[i], row_upper[i], price);
    if (multipliers[i] == 0) continue;
    travel = larger(travel, std::abs(multipliers[i]));
    problem.rows.add_to(i, multipliers[i], unclipped.data());
  }
  uses_of_terms_ = 0;
  std::fill(noise_.begin(), noise_.end(), 0);
  effort.work += problem.rows.entries() + 3 * n + 15 * m;
}

void Iterate::store(const Points& points, int point) const {
  const double inverse = 1 / scale;
  double* const out = points.x[point];
  for (int j = 0; j < problem.n(); ++j) out[j] = inverse * x[j];
  store_rows(multipliers, inverse, points.multipliers[point]);
}

void Iterate::store_rows(const std::vector<double>& values, double factor,
                         double* unordered) const {
  for (int i = 0; i < problem.m(); ++i) unordered[analysis.order[i]] = factor * values[i];
}

bool Iterate::is_plainly_solved(double tolerance, Effort& effort) {
  if (4 * kRounding * travel > kOwnRounding * tolerance * size) return false;
  if (!has_terms_) measure_terms(effort);
  bool solved = true;
  for (int i = 0; i < problem.m(); ++i) solved &= std::abs(subgradient[i]) <= tolerance * terms_[i];
  return solved;
}

double Iterate::whole_error(double tolerance, Effort& effort) {
  const PointView<double> point{size,
                                y.data(),
                                {row_lower.data()},
                                {row_upper.data()},
                                {lower.data()},
                                {upper.data()},
                                problem.to_given.data(),
                                problem.to_unit.data(),
                                penalty.empty() ? nullptr : penalty.data()};
  for (bool is_repaired = false;; is_repaired = true) {
    effort.work += 3 * problem.rows.entries() + 12 * (problem.m() + problem.n());
    const KktError<double> found =
        kkt_error(Algebra<double>(problem), point, x.data(), multipliers.data(), workspace_);
    if (is_repaired || !(found.drift > larger(tolerance, 16 * kRounding))) return found.backward;
    repair_drift(tolerance);
    evaluate(effort);
    identify_face();
  }
}

void Iterate::repair_drift(double tolerance) {
  for (int j = 0; j < problem.n(); ++j) {
    double pull = 0, terms = std::abs(y[j]);
    problem.columns.each(j, [&](int i, double a) {
      pull += a * multipliers[i];
      terms += std::abs(a * multipliers[i]);
    });
    const double drift = std::abs(x[j] - clip(y[j] + pull, lower[j], upper[j]));
    if (drift > larger(0.5 * tolerance * smaller(terms, std::abs(x[j])), 8 * kRounding * terms))
      unclipped[j] = y[j] + pull;
  }
}

void Iterate::attend_to_small_rows(Effort& effort) {
  if (!has_terms_) measure_terms(effort);
  for (int i = 0; i < problem.m(); ++i) noise_[i] = 2 * kRounding * terms_[i];
  evaluate(effort);
}

GPUPROJ_VECTORIZED void Iterate::evaluate(Effort& effort) {
  const int m = problem.m(), n = problem.n();
  {
    const double *value = unclipped.data(), *least = lower.data(), *most = upper.data();
    double* const clipped = x.data();
    State* const states = clipped_states_.data();
#pragma omp simd
    for (int j = 0; j < n; ++j) {
      clipped[j] = clip(value[j], least[j], most[j]);
      states[j] = column_state(value[j], least[j], most[j]);
    }
  }
  analysis.interleaved.multiply<false>(x.data(), activity.data());
  const double *dual = multipliers.data(), *sum = activity.data(), *least = row_lower.data(),
               *most = row_upper.data(), *to_given = problem.to_given.data(),
               *to_unit = problem.to_unit.data();
  if (!penalty.empty()) {
    for (std::vector<double>& side : yielded_) side.resize(m);
    for (int i = 0; i < m; ++i) {
      const Range<double> row = give_way(dual[i], sum[i], {least[i], most[i]}, penalty[i]);
      yielded_[0][i] = row.lower;
      yielded_[1][i] = row.upper;
    }
    least = yielded_[0].data();
    most = yielded_[1].data();
  }
  double* const gaps = subgradient.data();
  const double* const noise = noise_.data();
  has_terms_ = false;
  double all = 0, support = 0, given = 0, unit = 0;
#pragma omp simd reduction(max : all, support, given, unit)
  for (int i = 0; i < m; ++i) {
    const double missing = row_target(dual[i], sum[i], least[i], most[i]) - sum[i];
    gaps[i] = std::abs(missing) <= noise[i] ? 0 : missing;
    const double gap = std::abs(gaps[i]);
    all = larger(all, gap);
    support = larger(support, (dual[i] != 0) | (least[i] == most[i]) ? gap : 0);
    given = larger(given, gap * to_given[i]);
    unit = larger(unit, gap * to_unit[i]);
  }
  if (!penalty.empty()) {
    support = 0;
    for (int i = 0; i < m; ++i) {
      const bool moves = (dual[i] != 0 || least[i] == most[i]) && std::abs(dual[i]) < penalty[i];
      support = larger(support, moves ? std::abs(gaps[i]) : 0);
    }
  }
  subgradient_norm = all;
  support_norm = support;
  given_gap_ = given;
  unit_gap_ = unit;
  effort.work += 0.7 * problem.rows.entries() + n + 3 * m;
}

GPUPROJ_VECTORIZED void Iterate::measure_terms(Effort& effort) {
  analysis.interleaved.multiply<true>(x.data(), terms_.data());
  const double *dual = multipliers.data(), *sum = activity.data(), *least = row_lower.data(),
               *most = row_upper.data(), *to_given = problem.to_given.data(),
               *to_unit = problem.to_unit.data(), *terms = terms_.data();
  const int m = problem.m();
  double given = size, unit = size;
#pragma omp simd reduction(max : given, unit)
  for (int i = 0; i < m; ++i) {
    const double active = active_terms(dual[i], sum[i], terms[i], least[i], most[i]);
    given = larger(given, active * to_given[i]);
    unit = larger(unit, active * to_unit[i]);
  }
  has_terms_ = true;
  given_terms_ = given;
  unit_terms_ = unit;
  effort.work += 0.7 * problem.rows.entries() + 2 * m;
}

double Iterate::error(double tolerance, Effort& effort) {
  const auto estimate = [&] { return larger(given_gap_ / given_terms_, unit_gap_ / unit_terms_); };
  if (const double plain = larger(given_gap_, unit_gap_) / size; plain <= tolerance) return plain;
  if (uses_of_terms_++ % 16 == 0 || estimate() <= 100 * tolerance) measure_terms(effort);
  return estimate();
}

double Iterate::forward_error(double amplification, double tolerance, Effort& effort) {
  const double force = largest_magnitude(multipliers.data(), problem.m());
  const auto over = [&](double terms) {
    return stopping_error(RowError<double>{0, 1, unit_gap_, terms, 0, force}, amplification,
                          tolerance);
  };
  if (!has_terms_ && over(size) > tolerance) measure_terms(effort);
  return over(has_terms_ ? unit_terms_ : size);
}

double Iterate::negligible_gap(double tolerance) const {
  return tolerance * smaller(given_terms_ / most_given_, unit_terms_ / most_unit_);
}

GPUPROJ_VECTORIZED void Iterate::identify_face(double least_violation) {
  face.columns = clipped_states_;
  const double *dual = multipliers.data(), *gaps = subgradient.data(), *least = row_lower.data(),
               *most = row_upper.data();
  State* const states = face.rows.data();
  const int m = problem.m();
#pragma omp simd
  for (int i = 0; i < m; ++i) {
    const double gap = std::abs(gaps[i]) > least_violation ? gaps[i] : 0;
    const double lean = dual[i] == 0 ? gap : dual[i];
    states[i] = static_cast<State>(least[i] == most[i] ? 2LL
                                   : lean > 0          ? 1LL
                                   : lean < 0          ? -1LL
                                                       : 0LL);
  }
  for (int i = 0; i < static_cast<int>(penalty.size()); ++i) {
    if (std::abs(dual[i]) >= penalty[i] && std::abs(gaps[i]) <= least_violation)
      states[i] = kInactive;
  }
}

GPUPROJ_VECTORIZED double Iterate::face_gradient(std::vector<double>& gradient,
                                                 double noise) const {
  const int m = problem.m();
  double* const out = gradient.data();
  std::copy(activity.begin(), activity.end(), out);
  // The local dual function lets a free column pass its bounds.
  each_difference(face.columns, clipped_states_, [&](int j) {
    problem.columns.add_to(j, (face.is_free(j) ? unclipped[j] : held_value(j)) - x[j], out);
  });
  const double *least = row_lower.data(), *most = row_upper.data();
  const double* const own_noise = noise_.data();
  const State* const states = face.rows.data();
  double norm = 0;
#pragma omp simd reduction(max : norm)
  for (int i = 0; i < m; ++i) {
    const double state = states[i];
    const double gap = choose(state > 0, least[i], most[i]) - out[i];
    out[i] = (state != 0) & (std::abs(gap) > larger(noise, own_noise[i])) ? gap : 0;
    norm = larger(norm, std::abs(out[i]));
  }
  return norm;
}

}  // namespace gpuproj
