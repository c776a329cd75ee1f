// Runs CUDA kernels on the CPU. Each thread of a block is a fibre, which runs until it meets a
// barrier or a shuffle. A barrier that not all threads reach is reported, and so, by comparing the
// two thread orders, is one that is missing. There is no fence, and no atomic that returns a value:
// a kernel whose blocks talk to each other could not be checked here, so it does not compile.
#pragma once

#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif

#define __global__
#define __device__
#define __noinline__
#define __shared__ static
#define __launch_bounds__(threads, blocks)
#define GPUPROJ_DYNAMIC_SHARED(Value, name) \
  Value* const name = static_cast<Value*>(emulator::shared)

struct Index {
  unsigned x, y;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

constexpr std::size_t kStackBytes = 1 << 16;
enum Waiting { kRunning, kAtBarrier, kAtShuffle, kDone };

struct Context {
  ucontext_t machine;
  void* jump[5];
  bool has_jump = false;
  const void* stack = nullptr;
  std::size_t stack_bytes = 0;
};

struct Fibre : Context {
  Waiting waiting = kDone;
  int line = 0, shuffles = 0, waits = 0;
  double offered[2];
};

static void* shared;
static Context scheduler;
static Fibre fibres[1024];
static std::function<void()> body;
static bool has_wrong_mask;

#ifdef __SANITIZE_ADDRESS__
static void leave(Context& to) {
  __sanitizer_start_switch_fiber(nullptr, to.stack, to.stack_bytes);
}

static void arrive(Context& self) {
  const bool from_scheduler = &self != &scheduler;
  __sanitizer_finish_switch_fiber(nullptr, from_scheduler ? &scheduler.stack : nullptr,
                                  from_scheduler ? &scheduler.stack_bytes : nullptr);
}
#else
static void leave(Context&) {}
static void arrive(Context&) {}
#endif

// ASan would wipe the stack's redzones before a jump that it saw.
__attribute__((noinline, no_sanitize_address)) static void resume(Context& to) {
  if (to.has_jump) __builtin_longjmp(to.jump, 1);
  setcontext(&to.machine);
}

// A jump costs nanoseconds, where swapcontext makes a system call.
__attribute__((noinline, no_sanitize_address)) static void transfer(Context& from, Context& to) {
  from.has_jump = true;
  leave(to);
  if (__builtin_setjmp(from.jump) == 0) resume(to);
  arrive(from);
}

static void wait(Waiting reason, int line) {
  Fibre& self = fibres[threadIdx.x];
  self.waiting = reason;
  self.line = line;
  ++self.waits;
  transfer(self, scheduler);
}

static void run_fibre() {
  for (arrive(fibres[threadIdx.x]);; wait(kDone, 0)) body();
}

static void start(Fibre& fibre) {
  if (!fibre.stack) {
    getcontext(&fibre.machine);
    fibre.stack = fibre.machine.uc_stack.ss_sp = std::malloc(kStackBytes);
    fibre.stack_bytes = fibre.machine.uc_stack.ss_size = kStackBytes;
    makecontext(&fibre.machine, run_fibre, 0);
  }
  fibre.waiting = kRunning;
  fibre.shuffles = fibre.waits = 0;
}

static bool agree(unsigned first, unsigned end) {
  for (unsigned k = first; k < end; ++k) {
    if (fibres[k].waiting != fibres[first].waiting || fibres[k].line != fibres[first].line)
      return false;
  }
  return true;
}

// Each warp runs as far as it can before the next one starts. Returns false on divergence.
static bool run_block(bool reversed) {
  const unsigned threads = blockDim.x;
  for (unsigned k = 0; k < threads; ++k) start(fibres[k]);
  do {
    for (unsigned done = 0; done < threads; done += 32) {
      const unsigned first = reversed ? threads - 32 - done : done;
      do {
        for (unsigned lane = 0; lane < 32; ++lane) {
          threadIdx.x = first + (reversed ? 31 - lane : lane);
          transfer(scheduler, fibres[threadIdx.x]);
        }
        if (!agree(first, first + 32)) return false;
      } while (fibres[first].waiting == kAtShuffle);
    }
    if (!agree(0, threads)) return false;
  } while (fibres[0].waiting != kDone);
  return true;
}

template <class Value>
Value shuffle(unsigned mask, Value value, unsigned lane, int line) {
  has_wrong_mask |= mask != 0xffffffffu;  // `run_block` requires that all lanes come here
  // Two places, since a lane may offer its next value before the others have read this one.
  const int turn = fibres[threadIdx.x].shuffles++ % 2;
  fibres[threadIdx.x].offered[turn] = value;
  wait(kAtShuffle, line);
  return lane < 32 ? static_cast<Value>(fibres[threadIdx.x / 32 * 32 + lane].offered[turn]) : value;
}

// NumPy's name for a parameter's type, with a star for a pointer.
template <class Parameter>
std::string describe() {
  using Value = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
  const char* const kind = std::is_class_v<Value> ? "V" : std::is_integral_v<Value> ? "i" : "f";
  return (std::is_pointer_v<Parameter> ? "*" : "") + std::string(kind) +
         std::to_string(sizeof(Value)) + " ";
}

template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
  static const std::string text = (describe<Parameters>() + ...);
  return text.c_str();
}

template <class... Parameters, std::size_t... kPlaces>
void call(void (*kernel)(Parameters...), void* const* arguments, std::index_sequence<kPlaces...>) {
  const auto read = [&](auto value, std::size_t place) {
    std::memcpy(&value, arguments[place], sizeof(value));
    return value;
  };
  kernel(read(Parameters{}, kPlaces)...);
}

// `shape` is the grid's x and y, the threads, the bytes of shared memory, and the order.
template <class... Parameters>
bool launch(void (*kernel)(Parameters...), const int* shape, void* const* arguments) {
  gridDim = {static_cast<unsigned>(shape[0]), static_cast<unsigned>(shape[1])};
  blockDim = {static_cast<unsigned>(shape[2]), 1};
  body = [&] { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
  std::vector<unsigned char> memory(shape[3]);
  shared = memory.data();
  has_wrong_mask = false;
  const unsigned blocks = gridDim.x * gridDim.y;
  for (unsigned done = 0; done < blocks; ++done) {
    const unsigned block = shape[4] ? blocks - 1 - done : done;
    blockIdx = {block % gridDim.x, block / gridDim.x};
    std::fill(memory.begin(), memory.end(), 0xff);  // NaN, for whatever reads it unwritten
    if (run_block(shape[4])) continue;
    for (Fibre& fibre : fibres) fibre = Fibre{};  // their stacks are stuck in this kernel
    return false;
  }
  return !has_wrong_mask;
}

}  // namespace emulator

#define __syncthreads() emulator::wait(emulator::kAtBarrier, __LINE__)
#define __shfl_sync(mask, value, lane) emulator::shuffle(mask, value, lane, __LINE__)
#define __shfl_down_sync(mask, value, reach) __shfl_sync(mask, value, threadIdx.x % 32 + (reach))

inline void atomicMax(long long* place, long long value) { *place = std::max(*place, value); }
inline void atomicMax(int* place, int value) { *place = std::max(*place, value); }
inline void atomicMin(long long* place, long long value) { *place = std::min(*place, value); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

inline double __longlong_as_double(long long bits) {
  double value;
  std::memcpy(&value, &bits, sizeof(value));
  return value;
}

#define EXPORT_KERNEL(kernel)                                                            \
  extern "C" const char* signature_of_##kernel() { return emulator::signature(kernel); } \
  extern "C" bool launch_##kernel(const int* shape, void* const* arguments) {            \
    return emulator::launch(kernel, shape, arguments);                                   \
  }
