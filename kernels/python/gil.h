// Kernels run without the GIL, and take it back now and then to look for Ctrl-C.
#pragma once

#include "python/arrays.h"

namespace gpuproj {

// Leaves the handler's exception set, for `without_gil` to raise.
inline bool signal_raised() {
  const nb::gil_scoped_acquire gil;
  return PyErr_CheckSignals() != 0;
}

template <class Work>
auto without_gil(Work work) {
  const auto result = [&] {
    const nb::gil_scoped_release released;
    return work();
  }();
  if (PyErr_Occurred()) throw nb::python_error();
  return result;
}

template <class Work>
void run_without_gil(Work work) {
  without_gil([&] { return work(), true; });
}

}  // namespace gpuproj
