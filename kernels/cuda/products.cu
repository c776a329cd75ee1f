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
