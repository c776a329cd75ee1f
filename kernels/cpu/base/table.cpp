#include "cpu/base/table.h"

#include <algorithm>

namespace gpuproj {
namespace {

constexpr double kLeastCellShare = 0.25;

// Gives the rows a colour of 1 or -1, so that each variable joins both. Returns whether it could.
bool colour_rows(const Problem& problem, std::vector<signed char>& colours) {
  const int* const ends = problem.columns.index.data();
  std::vector<int> reached{0};
  colours[0] = 1;
  for (std::size_t next = 0; next < reached.size(); ++next) {
    const int i = reached[next];
    for (int p = problem.rows.start[i]; p < problem.rows.start[i + 1]; ++p) {
      const int j = problem.rows.index[p], other = ends[2 * j] + ends[2 * j + 1] - i;
      if (colours[other] == colours[i]) return false;
      if (!colours[other]) colours[other] = -colours[i], reached.push_back(other);
    }
  }
  return reached.size() == colours.size();
}

}  // namespace

std::optional<VariableTable> find_table(const Problem& problem, int most_width) {
  const int m = problem.m(), n = problem.n();
  if (!m || problem.rows.entries() != 2LL * n) return {};
  for (int j = 0; j < n; ++j) {
    if (problem.columns.count(j) != 2) return {};
  }
  std::vector<signed char> colours(m);
  if (!colour_rows(problem, colours)) return {};
  const int coupling = 2 * std::count(colours.begin(), colours.end(), 1) >= m ? -1 : 1;
  VariableTable table;
  std::vector<int> places(m);
  for (int i = 0; i < m; ++i) {
    std::vector<int>& side = colours[i] == coupling ? table.coupling_rows : table.rows;
    places[i] = static_cast<int>(side.size());
    side.push_back(i);
  }
  const double cells = 1.0 * table.height() * table.width();
  if (table.width() > most_width || n < kLeastCellShare * cells || cells > INT32_MAX) return {};
  table.variables.assign(cells, -1);
  table.row_entries.resize(cells), table.column_entries.resize(cells);
  const Sparse& columns = problem.columns;
  for (int j = 0; j < n; ++j) {
    const int in_row = 2 * j + (colours[columns.index[2 * j]] == coupling), in_column = in_row ^ 1;
    const int cell =
        places[columns.index[in_row]] * table.width() + places[columns.index[in_column]];
    if (std::exchange(table.variables[cell], j) >= 0) return {};
    table.row_entries[cell] = columns.value[in_row];
    table.column_entries[cell] = columns.value[in_column];
  }
  return table;
}

}  // namespace gpuproj
