// The sweeps of shared/coupled_newton.h over a table, a point at a time and at vector speed along
// each of its rows.
#include <algorithm>

#include "cpu/base/vectorized.h"
#include "cpu/certificate/sweep.h"
#include "cpu/factor/coupling_factor.h"
#include "cpu/methods/closed_forms/row_passes.h"
#include "shared/coupled_newton.h"

namespace gpuproj {
namespace {

constexpr int kMostSweeps = 60;

class CoupledRows {
 public:
  CoupledRows(const Problem& problem, const VariableTable& table, bool shares_box)
      : width(table.width()),
        table_(table),
        shares_box_(shares_box),
        memory_(7 * width),
        sums_(3 * width),
        moved_(width),
        shares_(width),
        free_columns_(width),
        hessian_(width) {
    const int cells = static_cast<int>(table.variables.size());
    for (int cell = 0; cell < cells; ++cell) is_in_order_ &= table.variables[cell] == cell;
    for (int i : table.coupling_rows) {
      const double* const entries = problem.rows.value.data() + problem.rows.start[i];
      squares_.push_back(dense_dot(entries, entries, problem.rows.count(i)));
    }
  }

  // The multipliers come in as guesses. Returns at least the KKT error.
  GPUPROJ_VECTORIZED double solve(const GivenPoint& given, double* x, double* multipliers,
                                  int& steps, Stop& stop) {
    load(given, multipliers);
    const CoupledNewton<double, CoupledRows> newton(*this, memory_.data(), &memory_[4 * width]);
    CoupledState<double> state{kClosing};
    while (state.phase == kClosing) {
      if (state.steps == kMostSweeps || (table_.height() > 1000 && stop.requested())) break;
      std::fill(sums_.begin(), sums_.end(), 0);
      hessian_.clear();
      each_row([&](int i, const auto& row, auto b)
                   GPUPROJ_LAMBDA { add_row(i, row, b, multipliers[i], state.steps == 0); });
      newton.step(state);
    }
    steps = state.steps;
    return state.phase == kWriting ? write(x, multipliers) : kInfinity;
  }

  // The `Rows` of shared/coupled_newton.h.
  double lower(int c) const { return given_->row_lower[table_.coupling_rows[c]]; }
  double upper(int c) const { return given_->row_upper[table_.coupling_rows[c]]; }
  double squared_norm(int c) const { return squares_[c]; }
  double activity(int c) const { return sums_[c]; }
  double terms(int c) const { return sums_[width + c]; }
  static void share(double&, double&) {}

  template <class Visit>
  GPUPROJ_MEMBER static void each(int count, Visit visit) {
    for (int k = 0; k < count; ++k) visit(k);
  }

  template <class Found>
  GPUPROJ_MEMBER void solve(const double* shifts, double* values, Found found) const {
    for (int c = 0; c < width; ++c) hessian_.diagonal(c) += sums_[2 * width + c];
    hessian_.factorize([&](int c) { return shifts[c]; });
    hessian_.solve(values);
    for (int c = 0; c < width; ++c) found(c, values[c]);
  }

  const int width;

 private:
  void load(const GivenPoint& given, double* multipliers) {
    const bool has_box = given_ && shares_box_;
    given_ = &given;
    y_ = by_cell(given.y, gathered_[0]);
    if (!has_box) {
      lower_ = by_cell(given.lower, gathered_[1]), upper_ = by_cell(given.upper, gathered_[2]);
      is_uniform_ = shares_box_ && are_uniform({lower_, upper_, table_.row_entries.data(),
                                                table_.column_entries.data()},
                                               0, static_cast<int>(table_.variables.size()));
    }
    for (int i = 0; i < table_.height() + width; ++i) {
      const bool is_sane = std::abs(multipliers[i]) <= 1e3 * given.size;
      multipliers[i] =
          is_sane ? admissible(multipliers[i], given.row_lower[i], given.row_upper[i]) : 0;
    }
    std::fill(memory_.begin(), memory_.end(), 0);
    for (int c = 0; c < width; ++c) memory_[c] = multipliers[table_.coupling_rows[c]];
  }

  // An empty cell is a variable that is fixed at zero.
  const double* by_cell(const double* by_variable, std::vector<double>& cells) const {
    if (is_in_order_) return by_variable;
    cells.resize(table_.variables.size());
    std::transform(table_.variables.begin(), table_.variables.end(), cells.begin(),
                   [&](int j) { return j < 0 ? 0 : by_variable[j]; });
    return cells.data();
  }

  // Calls visit(i, the row with the coupling multipliers' pull in its y, their entries).
  template <class Visit>
  GPUPROJ_MEMBER void each_row(Visit visit) {
    const double *const a = table_.row_entries.data(), *const b = table_.column_entries.data();
    for (int r = 0; r < table_.height(); ++r) {
      const auto take = [&](auto in_row, auto in_column, auto lower, auto upper) GPUPROJ_LAMBDA {
        const double *const y = y_ + r * width, *const pulls = memory_.data();
        double* const moved = moved_.data();
#pragma omp simd
        for (int c = 0; c < width; ++c) moved[c] = y[c] + pulls[c] * in_column[c];
        first_cell_ = r * width;
        visit(table_.rows[r],
              Row<decltype(lower)>{width, moved, in_row, in_row, lower, upper, nullptr}, in_column);
      };
      const int at = r * width;
      if (is_uniform_) take(Same{*a}, Same{*b}, Same{*lower_}, Same{*upper_});
      if (!is_uniform_) take(a + at, b + at, lower_ + at, upper_ + at);
    }
  }

  template <class Data>
  GPUPROJ_MEMBER void add_row(int i, const Row<Data>& row, Data b, double& multiplier,
                              bool is_first) {
    const double least = given_->row_lower[i], most = given_->row_upper[i];
    // The last row's multiplier is a better guess than none.
    if (is_first && multiplier == 0 && first_cell_) multiplier = admissible(last_, least, most);
    RowSums found;
    int steps = 0;
    // Where it fails, the sums are still those of some multiplier, and the error will tell.
    find_multiplier(row, least, most, multiplier, found, steps);
    const double own = last_ = multiplier;
    double *const sums = sums_.data(), *const shares = shares_.data(), slope = 0;
    const int count = width;
#pragma omp simd reduction(+ : slope)
    for (int c = 0; c < count; ++c) {
      const double x = row_x(row.y[c], own, row.a[c], row.lower[c], row.upper[c]);
      const double free = (row.lower[c] < x) & (x < row.upper[c]) ? 1 : 0;
      sums[c] += b[c] * x, sums[count + c] += std::abs(b[c] * x);
      sums[2 * count + c] += free * b[c] * b[c];
      slope += free * row.a[c] * row.a[c], shares[c] = free * row.a[c] * b[c];
    }
    if (!(slope > 0) || (own == 0 && least < most)) return;
    int* const columns = free_columns_.data();
    int free = 0;
    for (int c = 0; c < count; ++c) columns[free] = c, free += shares[c] != 0;
    for (int k = 0; k < free; ++k) shares[k] = shares[columns[k]];
    hessian_.eliminate(free, columns, shares, 1 / slope);
  }

  // Each x has two roundings of its own terms, which no check need look for.
  GPUPROJ_MEMBER double write(double* all_x, double* multipliers) {
    ErrorBound<double> error;
    if (!is_in_order_) gathered_[3].resize(table_.variables.size());
    double* const cells = is_in_order_ ? all_x : gathered_[3].data();
    each_row([&](int i, const auto& row, auto b) GPUPROJ_LAMBDA {
      double* const x = cells + first_cell_;
      const double *const y = y_ + first_cell_, *const pulls = memory_.data(), own = multipliers[i];
      const RowSums sums = row.write(own, x);
      error.add_row(own, sums.activity, sums.terms, given_->row_lower[i], given_->row_upper[i]);
      double largest = 0, most_terms = 0;
#pragma omp simd reduction(max : largest, most_terms)
      for (int c = 0; c < width; ++c) {
        const double terms =
            column_terms(y[c], std::abs(pulls[c] * b[c]) + std::abs(own * row.a[c]));
        const bool is_free =
            may_be_free(row.y[c] + own * row.a[c], terms, row.lower[c], row.upper[c]);
        largest = larger(largest, std::abs(x[c]));
        most_terms = larger(most_terms, is_free ? std::abs(x[c]) + terms : 0);
      }
      error.add(5 * kRoundoff * most_terms, largest);
    });
    for (int c = 0; c < width; ++c) {
      multipliers[table_.coupling_rows[c]] = memory_[c];
      error.add_row(memory_[c], activity(c), terms(c), lower(c), upper(c));
    }
    for (std::size_t cell = 0; cell < gathered_[3].size(); ++cell) {
      if (const int j = table_.variables[cell]; j >= 0) all_x[j] = cells[cell];
    }
    return error.value();
  }

  const VariableTable& table_;
  const bool shares_box_;
  bool is_in_order_ = true, is_uniform_ = false;
  const GivenPoint* given_ = nullptr;
  const double *y_ = nullptr, *lower_ = nullptr, *upper_ = nullptr;  // by cell
  int first_cell_ = 0;                                               // of the row at hand
  double last_ = 0;
  std::vector<double> memory_;  // the method's, with the coupling multipliers first
  std::vector<double> sums_;    // the activities, their terms, and the Hessian's diagonal
  std::vector<double> moved_, shares_, squares_, gathered_[4];
  std::vector<int> free_columns_;
  mutable CouplingFactor hessian_;
};

}  // namespace

void sweep_table(const Problem& problem, const VariableTable& table, const Sweep& sweep) {
  const Given& given = sweep.given;
  CoupledRows method(problem, table, !given.lower.stride && !given.upper.stride);
  Judge judge(problem, sweep);
  std::vector<double> workspace;
  for (int point = 0; point < given.count && !sweep.must_stop(point); ++point) {
    if (!judge.read(point)) continue;
    double *const x = judge.x(point), *const multipliers = judge.multipliers(point);
    std::fill_n(multipliers, problem.m(), 0);
    if (given.start.data)
      std::copy_n(given.start.read(point, problem.m(), workspace), problem.m(), multipliers);
    int steps = 0;
    const double error = method.solve(judge.given(), x, multipliers, steps, sweep.stop);
    if (error < kInfinity) judge.conclude(point, x, error, steps);
  }
}

}  // namespace gpuproj
