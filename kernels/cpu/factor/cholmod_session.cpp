#include "cpu/factor/cholmod_session.h"

#include <dlfcn.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include <mutex>
#include <new>
#include <stdexcept>
#include <string>

namespace gpuproj {

CholmodSession::CholmodSession() {
  cholmod_start(&common);
  common.print = 0;
  common.nmethods = 1;
  common.method[0].ordering = CHOLMOD_NATURAL;
  common.postorder = false;
}

CholmodSession::CholmodSession(const CholmodSession& other) : CholmodSession() {
  if (other.factor) adopt(cholmod_copy_factor(other.factor, &common));
}

CholmodSession::~CholmodSession() {
  cholmod_free_factor(&factor, &common);
  cholmod_finish(&common);
}

void CholmodSession::check() const {
  if (common.status == CHOLMOD_OUT_OF_MEMORY || common.status == CHOLMOD_TOO_LARGE) {
    throw std::bad_alloc();
  }
  if (common.status < 0) {
    throw std::runtime_error("CHOLMOD failed with status " + std::to_string(common.status));
  }
}

void CholmodSession::adopt(cholmod_factor* next) {
  check();
  cholmod_free_factor(&factor, &common);
  factor = next;
}

cholmod_sparse view(const Sparse& matrix, Storage storage, bool sorted) {
  // CHOLMOD rejects the null pointer of an empty vector.
  static int no_index = 0;
  static double no_value = 0;
  const bool empty = matrix.index.empty();
  cholmod_sparse result{};
  result.nrow = matrix.width;
  result.ncol = matrix.lines();
  result.nzmax = empty ? 1 : matrix.index.size();
  result.p = const_cast<int*>(matrix.start.data());
  result.i = empty ? &no_index : const_cast<int*>(matrix.index.data());
  result.x = empty ? &no_value : const_cast<double*>(matrix.value.data());
  result.stype = storage;
  result.itype = CHOLMOD_INT;
  result.xtype = CHOLMOD_REAL;
  result.dtype = CHOLMOD_DOUBLE;
  result.sorted = sorted;
  result.packed = true;
  return result;
}

namespace {

// A function of one of the libraries that CHOLMOD was linked with, or null.
template <class Function>
Function* find_beside_cholmod(const char* name) {
  Dl_info cholmod;
  if (!dladdr(reinterpret_cast<void*>(&cholmod_start), &cholmod)) return nullptr;
  void* const library = dlopen(cholmod.dli_fname, RTLD_LAZY | RTLD_NOLOAD);
  return library ? reinterpret_cast<Function*>(dlsym(library, name)) : nullptr;
}

class Setting {
 public:
  Setting(const char* getter, const char* setter)
      : get_(find_beside_cholmod<int()>(getter)), set_(find_beside_cholmod<void(int)>(setter)) {}

  int exchange(int value) const {
    if (!get_ || !set_) return value;
    const int previous = get_();
    if (previous != value) set_(value);
    return previous;
  }

 private:
  int (*get_)();
  void (*set_)(int);
};

const Setting& openmp_levels() {
  static const Setting setting("omp_get_max_active_levels", "omp_set_max_active_levels");
  return setting;
}

const Setting& blas_threads() {
  static const Setting setting("openblas_get_num_threads", "openblas_set_num_threads");
  return setting;
}

// OpenBLAS has one setting for the process, so the last user restores it.
std::mutex blas_mutex;
int blas_users = 0;
int blas_threads_before = 1;

}  // namespace

std::string cholmod_version_text() {
  int parts[3];
  cholmod_version(parts);
  return std::to_string(parts[0]) + "." + std::to_string(parts[1]) + "." + std::to_string(parts[2]);
}

std::string blas_description() {
  const auto describe = find_beside_cholmod<char*()>("openblas_get_config");
  return describe ? describe() : "not OpenBLAS";
}

bool has_room_for_blas(double other_bytes) {
  const auto is_limited = [](auto resource) {
    rlimit limit{};
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
  };
  if (!is_limited(RLIMIT_AS) && !is_limited(RLIMIT_DATA)) return true;
  constexpr double kBufferBytes = 512e6;  // four times its size, since other threads allocate too
  const std::lock_guard lock(blas_mutex);
  const auto bytes = static_cast<std::size_t>(blas_users * (kBufferBytes + other_bytes));
  void* const probe = mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                           MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  return probe != MAP_FAILED && munmap(probe, bytes) == 0;
}

SingleThreadedBlas::SingleThreadedBlas() : openmp_levels_(openmp_levels().exchange(0)) {
  const std::lock_guard lock(blas_mutex);
  if (blas_users++ == 0) blas_threads_before = blas_threads().exchange(1);
}

SingleThreadedBlas::~SingleThreadedBlas() {
  openmp_levels().exchange(openmp_levels_);
  const std::lock_guard lock(blas_mutex);
  if (--blas_users == 0) blas_threads().exchange(blas_threads_before);
}

}  // namespace gpuproj
