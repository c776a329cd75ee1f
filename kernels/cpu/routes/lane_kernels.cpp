#include "cpu/routes/lane_kernels.h"

namespace gpuproj {

namespace avx512 {
extern const LaneKernels kKernels;
}
namespace avx2 {
extern const LaneKernels kKernels;
}
namespace portable {
extern const LaneKernels kKernels;
}
namespace narrow {
extern const LaneKernels kKernels;
}

std::vector<const LaneKernels*> available_lane_kernels() {
  std::vector<const LaneKernels*> kernels;
#ifdef GPUPROJ_X86_TARGETS
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    kernels.push_back(&avx512::kKernels);
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    kernels.push_back(&avx2::kKernels);
    kernels.push_back(&narrow::kKernels);
  }
#endif
  kernels.push_back(&portable::kKernels);
  return kernels;
}

}  // namespace gpuproj
