#include "cpu/base/problem.h"

#include "cpu/base/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

GPUPROJ_VECTORIZED double distance_from_zero(const double* lower, const double* upper, int count) {
  double distance = 0;
#pragma omp simd reduction(max : distance)
  for (int k = 0; k < count; ++k) distance = larger(distance, larger(lower[k], -upper[k]));
  return distance;
}

}  // namespace

Blocks::Blocks(const Sparse& rows) : of_column(rows.width), of_row(rows.lines()) {
  // A forest over the rows, in which a column joins each of its rows to the first.
  std::vector<int> parent(rows.lines()), first_row(rows.width, -1);
  std::vector<char> is_empty(rows.lines(), true);
  const auto root = [&](int i) {
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
  };
  for (int i = 0; i < rows.lines(); ++i) {
    int own = parent[i] = i;
    rows.each(i, [&](int j, double a) {
      if (a == 0) return;
      is_empty[i] = false;
      if (first_row[j] < 0) first_row[j] = own;
      if (first_row[j] == own) return;
      const int other = first_row[j] = root(first_row[j]);
      parent[larger(own, other)] = smaller(own, other);
      own = smaller(own, other);
    });
  }
  for (int i = 0; i < rows.lines(); ++i) {
    if (!is_empty[i]) of_row[i] = root(i) == i ? count++ : of_row[root(i)];
  }
  for (int j = 0; j < rows.width; ++j) {
    if (first_row[j] >= 0) of_column[j] = of_row[first_row[j]];
  }
}

double Points::extent(int point, int m, int n) const {
  return larger(size[point], larger(distance_from_zero(row_lower[point], row_upper[point], m),
                                    distance_from_zero(lower[point], upper[point], n)));
}

}  // namespace gpuproj
