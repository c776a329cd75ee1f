// Ownership of CHOLMOD's workspace and factors, and views of our matrices in its terms.
#pragma once

#include <cholmod.h>

#include <string>

#include "cpu/base/sparse.h"

namespace gpuproj {

// One a thread. Owns at most one factor.
class CholmodSession {
 public:
  CholmodSession();
  CholmodSession(const CholmodSession& other);
  CholmodSession& operator=(const CholmodSession&) = delete;
  ~CholmodSession();

  // Throws where the last call ran out of memory or was misused. Warnings pass.
  void check() const;
  void adopt(cholmod_factor* next);

  cholmod_common common;
  cholmod_factor* factor = nullptr;
};

enum Storage { kGeneral = 0, kUpperTriangle = 1 };

// The lines become CHOLMOD's columns. Claiming `sorted` falsely makes CHOLMOD hang.
cholmod_sparse view(const Sparse& matrix, Storage storage, bool sorted);

std::string cholmod_version_text();
std::string blas_description();

// Under a limit on the address space, OpenBLAS spins for ever if it cannot map a buffer.
bool has_room_for_blas(double other_bytes);

// While one lives, the supernodal code runs on the calling thread alone: the pool owns the cores,
// and threaded BLAS would change the last bits from run to run.
class SingleThreadedBlas {
 public:
  SingleThreadedBlas();
  SingleThreadedBlas(const SingleThreadedBlas&) = delete;
  ~SingleThreadedBlas();

 private:
  int openmp_levels_ = 0;
};

}  // namespace gpuproj
