// Helps one point's passes over all rows or columns run at vector speed.
#pragma once

#include <cstdint>
#include <cstring>
#include <vector>

// A copy of the function for AVX-512, for AVX2 and for any processor, chosen when the module loads.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && \
    !defined(__SANITIZE_ADDRESS__)
#define GPUPROJ_VECTORIZED \
  __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define GPUPROJ_VECTORIZED
#endif

namespace gpuproj {

// Visits the places where two vectors of bytes differ, skipping eight at a time where they do not.
template <class Byte, class Visit>
inline void each_difference(const std::vector<Byte>& a, const std::vector<Byte>& b, Visit visit) {
  static_assert(sizeof(Byte) == 1 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
  const int size = static_cast<int>(a.size());
  const Byte *const left = a.data(), *const right = b.data();
  int first = 0;
  for (; first + 8 <= size; first += 8) {
    std::uint64_t left_word, right_word;
    std::memcpy(&left_word, left + first, 8);
    std::memcpy(&right_word, right + first, 8);
    for (std::uint64_t bits = left_word ^ right_word; bits != 0;) {
      const int byte = __builtin_ctzll(bits) / 8;
      bits &= ~(std::uint64_t{0xff} << 8 * byte);
      visit(first + byte);
    }
  }
  for (; first < size; ++first) {
    if (left[first] != right[first]) visit(first);
  }
}

}  // namespace gpuproj
