// Products and factors, with a block for each point.
#include "cuda/matrix.cuh"
#include "shared/dense_metric.h"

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

GPUPROJ_KERNEL invert_factors(Table metrics, int n, Vectors factors) {
  invert_factor<double, BlockMatrix<Vector>>(n, Vector(metrics, blockIdx.x),
                                             of(factors, blockIdx.x), false);
}
