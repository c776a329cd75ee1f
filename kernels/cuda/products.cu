// A sparse matrix or its transpose times a table of vectors, with a block for each.
#include "cuda/matrix.cuh"

using namespace gpuproj;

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
