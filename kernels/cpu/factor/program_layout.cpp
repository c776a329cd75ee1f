#include "cpu/factor/program_layout.h"

#include "shared/program/scaling.h"

namespace gpuproj {
namespace {

constexpr int kScalingRounds = 4;

Problem with_joined_blocks(Problem problem, const Sparse& couplings) {
  if (!couplings.entries()) return problem;
  Sparse joined = problem.rows;
  for (int j = 0; j < couplings.lines(); joined.end_line(), ++j) {
    if (couplings.count(j)) joined.push(j, 1);
    couplings.each(j, [&](int k, double) { joined.push(k, 1); });
  }
  problem.blocks = Blocks(joined);
  problem.blocks.of_row.resize(problem.m());
  return problem;
}

void balance(const Sparse& lines, const std::vector<double>& others, std::vector<double>& scales) {
  for (int line = 0; line < lines.lines(); ++line) {
    Typical entry;
    lines.each(line, [&](int k, double a) { entry.add(a * others[k]); });
    scales[line] = 1 / entry.or_else(1);
  }
}

// Geometric means find the units of the rows and the columns, whatever they were given in. Then
// each row's largest entry becomes about 1.
Problem equilibrated(const Problem& problem, bool is_pattern, std::vector<double>& rows,
                     std::vector<double>& columns) {
  for (int round = 0; round < kScalingRounds && !is_pattern; ++round)
    balance(problem.rows, columns, rows), balance(problem.columns, rows, columns);
  Problem scaled = problem;
  for (int i = 0; i < problem.m(); ++i) {
    double largest = 0;
    problem.rows.each(
        i, [&](int j, double a) { largest = larger(largest, magnitude(a * columns[j])); });
    rows[i] = 1 / power_near(largest);
    for (int p = scaled.rows.start[i]; p < scaled.rows.start[i + 1]; ++p)
      scaled.rows.value[p] *= rows[i] * columns[scaled.rows.index[p]];
  }
  for (int j = 0; j < problem.n(); ++j) {
    for (int p = scaled.columns.start[j]; p < scaled.columns.start[j + 1]; ++p)
      scaled.columns.value[p] *= rows[scaled.columns.index[p]] * columns[j];
  }
  scaled.to_given = scaled.to_unit = std::vector<double>(problem.m(), 1);
  return scaled;
}

Sparse scaled_on_both_sides(Sparse couplings, const std::vector<double>& scales) {
  for (int j = 0; j < couplings.lines(); ++j) {
    for (int p = couplings.start[j]; p < couplings.start[j + 1]; ++p)
      couplings.value[p] *= scales[j] * scales[couplings.index[p]];
  }
  return couplings;
}

}  // namespace

ProgramLayout::ProgramLayout(const Problem& problem, Sparse off_diagonal, bool has_own_entries,
                             Order wanted)
    : row_scales(problem.m(), 1),
      column_scales(problem.n(), 1),
      given(with_joined_blocks(problem, off_diagonal)),
      scaled(equilibrated(given, has_own_entries, row_scales, column_scales)),
      given_couplings(std::move(off_diagonal)),
      couplings(scaled_on_both_sides(given_couplings, column_scales)),
      system(system_of(has_own_entries)),
      ordering(system, saddle(), wanted) {
  if (has_own_entries || !is_tall(scaled, ordering.analysis->factor_flops)) return;
  Problem with_all = system_of(true);
  Ordering other(with_all, saddle(), wanted);
  if (2 * other.analysis->factor_flops > ordering.analysis->factor_flops) {
    system_of(false);
    return;
  }
  system = std::move(with_all), ordering = std::move(other);
}

// An edge takes its value from each point, so a matrix of the point's own is all edges.
Problem ProgramLayout::system_of(bool keeps_all) {
  const int n = scaled.n();
  std::vector<char> is_kept(n, keeps_all);
  kept_columns.clear(), edge_starts.assign(1, 0), nodes.assign(n, -1);
  for (int j : dense_columns_of(scaled)) is_kept[j] = true;
  for (int j = 0; j < n; ++j) {
    if (!is_kept[j] && !couplings.count(j)) continue;
    nodes[j] = static_cast<int>(kept_columns.size());
    kept_columns.push_back(j);
  }
  if (kept_columns.empty()) return scaled;
  const int first_row = static_cast<int>(kept_columns.size());
  Sparse columns;
  columns.width = first_row + scaled.m();
  columns.reserve(2 * scaled.rows.index.size() + couplings.index.size());
  for (int j = 0; j < n; columns.end_line(), ++j) {
    if (nodes[j] < 0)
      scaled.columns.each(j, [&](int i, double a) { columns.push(first_row + i, a); });
  }
  for (int j : kept_columns) {
    const auto add_edge = [&](int other) {
      columns.push(nodes[j], 1), columns.push(other, 1), columns.end_line();
    };
    scaled.columns.each(j, [&](int i, double) { add_edge(first_row + i); });
    couplings.each(j, [&](int k, double) {
      if (k > j) add_edge(nodes[k]);
    });
    edge_starts.push_back(columns.lines() - n);
  }
  const std::vector<double> ones(columns.width, 1);
  return Problem(columns.transposed(), ones, ones);
}

}  // namespace gpuproj
