// The memory bandwidth probe.
#pragma once
#include "simd.h"

namespace moeshift {
namespace {

// Reads equal parts of an array side by side, and returns a value that depends on all that it read.
float scan(const float* data, size_t count, size_t streams) {
  constexpr size_t line = 16, lookahead = 1024;
  size_t part = count / streams / line * line;
  Words bits{};
  for (size_t start = 0; start < part; start += line) {
    for (size_t at = start; at < part * streams; at += part) {
      prefetch(reinterpret_cast<uintptr_t>(data + at) + lookahead);
      UNROLL for (size_t i = 0; i < line; i += kLanes) bits |= (Words)load(data + at + i);
    }
  }
  return sum((Vec)bits);
}

}  // namespace
}  // namespace moeshift
