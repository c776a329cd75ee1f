// Ends the kernels of one call: at its deadline, on cancellation, or on Ctrl-C.
#pragma once

#include <atomic>
#include <chrono>
#include <thread>

namespace gpuproj {

// In seconds, on the clock of Python's `time.perf_counter`.
inline double now() {
  const auto elapsed = std::chrono::steady_clock::now().time_since_epoch();
  return std::chrono::duration<double>(elapsed).count();
}

class Stop {
 public:
  // `interrupted` is asked now and then, and only on the thread that made this object.
  explicit Stop(double seconds, bool (*interrupted)() = nullptr)
      : deadline_(now() + seconds), next_poll_(now() + kPollSeconds), interrupted_(interrupted) {}

  void cancel() { stopped_ = true; }

  bool requested() {
    if (stopped_) return true;
    const double time = now();
    if (time >= deadline_) cancel();
    if (interrupted_ && std::this_thread::get_id() == owner_ && time >= next_poll_) {
      next_poll_ = time + kPollSeconds;
      if (interrupted_()) cancel();
    }
    return stopped_;
  }

 private:
  static constexpr double kPollSeconds = 0.1;

  const double deadline_;
  double next_poll_;
  bool (*const interrupted_)();
  const std::thread::id owner_ = std::this_thread::get_id();
  std::atomic<bool> stopped_{false};
};

}  // namespace gpuproj
