// Kernels run without the GIL, and take it back now and then to look for Ctrl-C.
#pragma once

#include <nanobind/nanobind.h>

#include <chrono>
#include <thread>

namespace gpuproj {

namespace nb = nanobind;

// Before 3.14, a Python that is shutting down ends each daemon thread that asks for the GIL, by
// unwinding its stack. That aborts the process at the first destructor or catch-all. So the thread
// sleeps instead until the process is gone, as later Pythons make it do.
template <class Take>
[[gnu::noinline]] void take_gil_or_sleep(Take take) {
  struct Guard {
    ~Guard() {
      while (is_unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
    }
    bool is_unwinding = true;
  } guard;
  take();
  guard.is_unwinding = false;
}

// Other threads run Python while this lives.
class ReleasedGil {
 public:
  ReleasedGil() : state_(PyEval_SaveThread()) {}
  ReleasedGil(const ReleasedGil&) = delete;
  ~ReleasedGil() noexcept(false) {
    take_gil_or_sleep([&] { PyEval_RestoreThread(state_); });
  }

 private:
  PyThreadState* const state_;
};

inline const nb::call_guard<ReleasedGil> kNoGil;

// Leaves the handler's exception set, for `without_gil` to raise.
inline bool signal_raised() {
  PyGILState_STATE state;
  take_gil_or_sleep([&] { state = PyGILState_Ensure(); });
  const bool has_raised = PyErr_Occurred() || PyErr_CheckSignals() != 0;
  PyGILState_Release(state);
  return has_raised;
}

template <class Work>
auto without_gil(Work work) {
  const auto result = [&] {
    const ReleasedGil released;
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
