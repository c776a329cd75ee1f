#include "cpu/factor/metrics.h"

#include "cpu/factor/cholmod_session.h"

namespace gpuproj {

bool is_definite(const Sparse& off_diagonal, double diagonal) {
  CholmodSession session;
  cholmod_common& common = session.common;
  common.method[0].ordering = CHOLMOD_AMD;
  common.postorder = common.final_ll = common.quick_return_if_not_posdef = true;
  const SingleThreadedBlas blas;
  if (!has_room_for_blas(0)) common.supernodal = CHOLMOD_SIMPLICIAL;
  cholmod_sparse matrix = view(off_diagonal, kUpperTriangle, true);
  session.adopt(cholmod_analyze(&matrix, &common));
  double shift[2] = {diagonal, 0};
  cholmod_factorize_p(&matrix, shift, nullptr, 0, session.factor, &common);
  session.check();
  return session.factor->minor == session.factor->n;
}

}  // namespace gpuproj
