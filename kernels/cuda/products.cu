// Products with a block for each point, and the move that a cost makes.
#include "cuda/matrix.cuh"

using namespace gpuproj;

// A sparse matrix or its transpose times a table of vectors.
GPUPROJ_KERNEL multiply(Pattern pattern, Table entries, Table vectors, int is_transposed,
                        Vectors scratch, Vectors products) {
  Arena arena{of(scratch, blockIdx.x)};
  const BlockMatrix<Vector> matrix(pattern, Vector(entries, blockIdx.x), arena);
  const auto store = [&](int line, Product<double> product) {
    of(products, blockIdx.x)[line] = product.sum;
  };
  if (is_transposed) matrix.each_column(Vector(vectors, blockIdx.x), store);
  if (!is_transposed) matrix.each_row(Vector(vectors, blockIdx.x), store);
}

GPUPROJ_KERNEL multiply_stacks(Stack left, Stack right, int rows, int inner, int columns,
                               Vectors products) {
  const double *const a = left.data + blockIdx.x * left.point_step, *const b = right.data +
                                                                               blockIdx.x *
                                                                                   right.point_step;
  for (int place = threadIdx.x; place < rows * columns; place += blockDim.x) {
    const int i = place / columns, j = place % columns;
    double sum = 0;
    for (int k = 0; k < inner; ++k)
      sum += a[i * left.row_step + k * left.column_step] *
             b[k * right.row_step + j * right.column_step];
    of(products, blockIdx.x)[place] = sum;
  }
}

// With positive weights, a cost only moves y. Any other weight leaves a point that is not valid.
GPUPROJ_KERNEL move_by_cost(Model model, Given all, Vectors moved) {
  const int n = model.pattern.n;
  const double* const inverse_weights = model.inverse_weights;
  const long long place = static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
  const int point = static_cast<int>(place / n), j = static_cast<int>(place % n);
  if (point >= all.count) return;
  const double cost = Vector(all.cost, point)[j];
  const double move = all.weights.data  ? cost / Vector(all.weights, point)[j]
                      : inverse_weights ? cost * inverse_weights[j]
                                        : cost;
  of(moved, point)[j] = Vector(all.y, point)[j] - move;
}

// Copies each point's weights, with a slight one for each helper: see gpuproj/_model/helpers.py.
GPUPROJ_KERNEL weigh_helpers(Pattern pattern, Table entries, Table weights, Vectors slight) {
  constexpr double kHelperShare = 1e-8, kLeastWeight = 2.3e-308;
  const Vector values(entries, blockIdx.x), given(weights, blockIdx.x);
  const auto is_helper = [&](int j) { return given[j] >= 0 && given[j] < kLeastWeight; };
  double helpers = 0, inverse = 0;
  BlockPasses::each(pattern.n,
                    [&](int j) { of(slight, blockIdx.x)[j] = given[j], helpers += is_helper(j); });
  BlockPasses::add_up(helpers);
  if (helpers == 0) return;
  BlockPasses::each(pattern.m, [&](int i) {
    double others = 0, least = infinity();
    for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p) {
      const int j = pattern.entry_columns[p];
      const double square = values[p] * values[p];
      if (!is_helper(j)) others += square / given[j];
      if (is_helper(j) && square > 0) least = smaller(least, square);
    }
    inverse = larger(inverse, others / least);
  });
  BlockPasses::take_largest(inverse);
  BlockPasses::each(pattern.n, [&](int j) {
    if (is_helper(j)) of(slight, blockIdx.x)[j] = kHelperShare / (inverse > 0 ? inverse : 1);
  });
}
