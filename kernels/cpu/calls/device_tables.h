// What the CUDA kernels need of presolve and of the symbolic analysis. The arrays go by the names
// of the fields in kernels/cuda/arguments.cuh.
#pragma once

#include <map>
#include <string>

#include "cpu/factor/program_layout.h"
#include "cpu/reduction/reduction.h"

namespace gpuproj {

struct DeviceTables {
  static DeviceTables of_mapping(const Problem& given, const Reduction& reduction);
  static DeviceTables of_factor(const Analysis& analysis);
  static DeviceTables of_program(const ProgramLayout& layout);

  std::map<std::string, std::vector<int>> indices;
  std::map<std::string, std::vector<double>> reals;
};

}  // namespace gpuproj
