// The systems of kernels/cpu/faces/faces.h for a tiny connected matrix with no weights, with a
// thread for each point. A point that it leaves open goes on to faces.cu.
#include "cuda/face_point.cuh"
#include "cuda/tiny_algebra.cuh"
#include "shared/face_system.h"

using namespace gpuproj;

GPUPROJ_THREAD_KERNEL solve_tiny_faces(FaceProblem problem, FaceSystems systems) {
  const int point = blockIdx.x * blockDim.x + threadIdx.x;
  if (point >= systems.count) return;
  const FacePoint face(problem, systems, point);
  const bool has_entries = systems.entries.data;
  const TinyMatrix<double> matrix(
      {has_entries ? systems.entries : Table{problem.values, 0, 0}, point});
  const auto inverse_norm = [&](int i) {
    return has_entries ? matrix.inverse_norms[i] : 1 / problem.norms[i];
  };
  const auto force = [&](int j) {
    return face.read(systems.force, j) + face.read(systems.y_move, j);
  };

  double memory[3 * kColumns + 5 * kRows];
  const FaceSystem<double, TinyMatrix<double>> system(matrix, problem.floor, {memory});
  double size = 1e-280, faults = face.sides[kRows] == kLost;
  unrolled(kColumns, [&](int j) {
    const bool is_free = face.sides[kRows + j] == 0;
    system.free[j] = is_free;
    system.move[j] = is_free ? force(j) : face.read(systems.bound_move, j);
    size = larger(size, magnitude(system.move[j]));
    faults += 0 * force(j) + 0 * system.move[j];
  });
  unrolled(kRows, [&](int i) {
    system.active[i] = face.sides[i] != 0;
    system.targets[i] = face.sides[i] ? face.read(systems.row_move, i) * inverse_norm(i) : 0;
    size = larger(size, magnitude(system.targets[i]));
    faults += 0 * system.targets[i] + 0 * matrix.inverse_norms[i];
  });
  const double scale = 1 / size;
  unrolled(kColumns, [&](int j) { system.move[j] *= scale; });
  unrolled(kRows, [&](int i) { system.targets[i] *= scale; });
  TinyFactor<double> factor(matrix);
  system.factorize(factor, kFaceShift);
  const bool is_settled = faults == 0 && system.refine(factor) <= problem.floor;
  systems.is_open[point] = !is_settled;
  if (!is_settled) return;
  unrolled(kRows,
           [&](int i) { face.write_row(i, -(system.multipliers[i] *= size) * inverse_norm(i)); });
  matrix.each_column(system.multipliers, [&](int j, Product<double> pull) {
    const double move = system.move[j] * size;
    face.fill_column(j, move, move, face.sides[kRows + j] ? force(j) - move + pull.sum : 0);
  });
}
