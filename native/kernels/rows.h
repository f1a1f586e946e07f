// Copies, conversions and sums of whole rows.
#pragma once
#include "simd.h"

namespace moeshift {
namespace {

INLINE float* rowOf(const Rows& x, size_t row) { return x.data + row * x.stride; }
INLINE char* rowOf(const Matrix& x, size_t row) { return x.data + row * x.stride * bytesOf(x.dtype); }

void widen(DType dtype, char* from, size_t count, float scale, float* to) {
  withType(dtype, from, [=](auto* source) {
    eachVector(count, [=](size_t i, size_t lanes) { store(to + i, load(source + i, lanes) * scale, lanes); });
  });
}

void narrow(const float* from, size_t count, DType dtype, char* to) {
  withType(dtype, to, [=](auto* target) {
    eachVector(count, [=](size_t i, size_t lanes) { store(target + i, load(from + i, lanes), lanes); });
  });
}

void readRow(const Matrix& x, size_t row, float* to) {
  widen(x.dtype, rowOf(x, row), x.cols, x.scales ? x.scales[row] : 1, to);
}

// out = keep · out + scale · x
void blend(const float* x, float scale, float keep, size_t count, float* out) {
  eachVector(count, [=](size_t i, size_t lanes) {
    store(out + i, mulAdd(load(x + i, lanes), splat(scale), load(out + i, lanes) * keep), lanes);
  });
}

// Divides by max |x| / 127, and returns that.
float scaleToInt8(float* x, size_t count) {
  Vec peaks{};
  eachVector(count, [&](size_t i, size_t lanes) { peaks = max(peaks, (Vec)((Words)load(x + i, lanes) & 0x7fffffff)); });
  float peak = 0;
  for (size_t i = 0; i < kLanes; i++) peak = peaks[i] > peak ? peaks[i] : peak;
  float scale = peak / 127;
  eachVector(count, [=](size_t i, size_t lanes) { store(x + i, load(x + i, lanes) / scale, lanes); });
  return scale;
}

void copy(const Matrix& source, const Matrix& target) {
  if (source.dtype == target.dtype) {
    size_t bytes = source.cols * bytesOf(source.dtype);
    if (source.stride == source.cols && target.stride == source.cols) {
      memmove(target.data, source.data, source.rows * bytes);
    } else {
      for (size_t row = 0; row < source.rows; row++) memmove(rowOf(target, row), rowOf(source, row), bytes);
    }
    if (source.scales) memmove(target.scales, source.scales, source.rows * sizeof(float));
    return;
  }
  float* values = scratch<float>(Slot::row, source.cols);
  for (size_t row = 0; row < source.rows; row++) {
    readRow(source, row, values);
    if (target.scales) target.scales[row] = scaleToInt8(values, source.cols);
    narrow(values, source.cols, target.dtype, rowOf(target, row));
  }
}

void gather(const Matrix& table, const int32_t* ids, const Rows& out) {
  for (size_t row = 0; row < out.rows; row++) {
    if (ids[row] < 0) memset(rowOf(out, row), 0, out.cols * sizeof(float));
    else readRow(table, ids[row], rowOf(out, row));
  }
}

void add(const Matrix& x, const Rows& out) {
  float* values = scratch<float>(Slot::row, x.cols);
  bool wide = x.dtype == DType::f32;
  for (size_t row = 0; row < x.rows; row++) {
    if (!wide) readRow(x, row, values);
    blend(wide ? reinterpret_cast<float*>(rowOf(x, row)) : values, 1, 1, x.cols, rowOf(out, row));
  }
}

void clear(const Rows& out) {
  for (size_t row = 0; row < out.rows; row++) memset(rowOf(out, row), 0, out.cols * sizeof(float));
}

void scatterAdd(const Rows& x, const int32_t* rows, const Rows& out) {
  for (size_t row = 0; row < x.rows; row++) blend(rowOf(x, row), 1, 1, x.cols, rowOf(out, rows[row]));
}

}  // namespace
}  // namespace moeshift
