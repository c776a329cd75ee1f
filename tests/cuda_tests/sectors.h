// Logs each access of a kernel to the watched memory. The compiler's thread sanitizer puts in the
// calls, and these functions stand in for its library.

namespace emulator {

struct Access {
  long long block, thread, waits, instruction, array, offset, bytes;
};

static const long long* watched;  // the first and the end of each array
static Access* accesses;
static long long watched_count, access_count, most_accesses;

__attribute__((no_sanitize("thread"))) static void log(void* place, long long bytes, void* code) {
  const long long address = reinterpret_cast<long long>(place);
  for (long long k = 0; k < watched_count && access_count < most_accesses; ++k) {
    if (address < watched[2 * k] || address >= watched[2 * k + 1]) continue;
    accesses[access_count++] = {blockIdx.x + 1LL * gridDim.x * blockIdx.y,
                                threadIdx.x,
                                fibres[threadIdx.x].waits,
                                reinterpret_cast<long long>(code),
                                k,
                                address - watched[2 * k],
                                bytes};
  }
}

}  // namespace emulator

#define HOOK extern "C" __attribute__((no_sanitize("thread"), noinline))
#define HOOKS(bytes)                                          \
  HOOK void __tsan_read##bytes(void* place) {                 \
    emulator::log(place, bytes, __builtin_return_address(0)); \
  }                                                           \
  HOOK void __tsan_write##bytes(void* place) {                \
    emulator::log(place, bytes, __builtin_return_address(0)); \
  }

HOOKS(1);
HOOKS(2);
HOOKS(4);
HOOKS(8);
HOOKS(16);

HOOK void __tsan_read_range(void* place, long bytes) {
  emulator::log(place, bytes, __builtin_return_address(0));
}
HOOK void __tsan_write_range(void* place, long bytes) {
  emulator::log(place, bytes, __builtin_return_address(0));
}
HOOK void __tsan_init() {}
HOOK void __tsan_vptr_update(void*, void*) {}

// Returns the number of accesses since the last call.
HOOK long long watch(const long long* arrays, long long count, void* room, long long most) {
  const long long logged = emulator::access_count;
  emulator::watched = arrays, emulator::watched_count = count;
  emulator::accesses = static_cast<emulator::Access*>(room), emulator::most_accesses = most;
  emulator::access_count = 0;
  return logged;
}
