// shared/descent/step.h, with a block for each slot.
#include "cuda/given.cuh"
#include "cuda/matrix.cuh"
#include "shared/descent/step.h"

using namespace gpuproj;

namespace {

using RowStep = DescentStep<BlockMatrix<Vector>, GivenPoint>;

// Calls visit(step, row). Every thread has the same state.
template <class Visit>
__device__ void with_step(const Model& model, const Given& all, const Descent& descent,
                          Visit visit) {
  const int slot = blockIdx.x, row = static_cast<int>(descent.rows[slot]);
  const GivenPoint given(model, all, row);
  Arena arena{of(descent.scratch, slot)};
  const BlockMatrix<Vector> matrix(model.pattern, given.entries, arena);
  DescentState* const stored = reinterpret_cast<DescentState*>(of(descent.states, row));
  DescentState state = *stored;
  visit(RowStep(matrix, given, *reinterpret_cast<const DescentRules*>(descent.rules), state,
                of(descent.memory, row), of(descent.dense, slot)),
        row);
  __syncthreads();
  if (threadIdx.x != 0) return;
  *stored = state;
  descent.endings[slot] = static_cast<int>(state.ending);
}

}  // namespace

GPUPROJ_LARGE_KERNEL review(Model model, Given all, Descent descent, Table values, Table gradients,
                            Table hints) {
  const int slot = blockIdx.x;
  with_step(model, all, descent, [&](const RowStep& step, int row) {
    step.review(Vector(values, row)[0], Vector(gradients, row), Vector(hints, row), hints.data,
                {of(descent.y, slot), of(descent.starts, slot), of(descent.weights, slot),
                 of(descent.metrics, slot)});
  });
}

GPUPROJ_LARGE_KERNEL advance(Model model, Given all, Descent descent, Vectors targets,
                             Vectors multipliers, const double* errors, Vectors is_basic) {
  const int slot = blockIdx.x;
  with_step(model, all, descent, [&](const RowStep& step, int) {
    step.advance(of(targets, slot), of(multipliers, slot), errors[slot], of(is_basic, slot));
  });
}
