// How a call is refused. The addon turns a BadArgument into a RangeError.
#pragma once
#include <cstdint>
#include <cstdio>

namespace moeshift {

struct BadArgument {
  char message[200];
};

template <class... Values>
void require(bool holds, const char* format, Values... values) {
  if (holds) return;
  BadArgument error;
  snprintf(error.message, sizeof error.message, format, values...);
  throw error;
}

template <class M>
void requireShape(const char* name, const M& matrix, size_t rows, size_t cols) {
  require(matrix.rows == rows && matrix.cols == cols, "%s is %zu × %zu but must be %zu × %zu", name, matrix.rows,
          matrix.cols, rows, cols);
}

// Entries that must all be in [low, end).
struct Indexes {
  const char* name;
  const int32_t* data;
  size_t count;
  int64_t low, end;

  void check() const {
    for (size_t i = 0; i < count; i++) {
      require(data[i] >= low && data[i] < end, "%s[%zu] is %d, outside %lld to %lld", name, i, data[i],
              static_cast<long long>(low), static_cast<long long>(end - 1));
    }
  }
};

}  // namespace moeshift
