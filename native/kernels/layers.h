// The router, RMS norm and rotary embedding.
#pragma once
#include "rows.h"
#include "sampling.h"

namespace moeshift {
namespace {

void route(const Rows& logits, size_t topK, bool normalize, int32_t* ids, float* weights) {
  int32_t* chosen = scratch<int32_t>(Slot::row, topK);
  for (size_t row = 0; row < logits.rows && topK > 0; row++, ids += topK, weights += topK) {
    const float* scores = rowOf(logits, row);
    largest(scores, logits.cols, chosen, topK);
    for (size_t i = 0; i < topK; i++) weights[i] = scores[ids[i] = chosen[i]];
    double peak = weights[0];
    double total = logSumExp({normalize ? weights : scores, normalize ? topK : logits.cols, peak, 1, -kInfinity});
    for (size_t i = 0; i < topK; i++) weights[i] = __builtin_exp(weights[i] - peak - total);
  }
}

void rmsNorm(const Rows& x, const Matrix& weight, float epsilon, const Rows& out) {
  size_t width = weight.cols;
  float* gains = scratch<float>(Slot::row, width);
  readRow(weight, 0, gains);
  for (size_t row = 0; row < x.rows; row++) {
    for (size_t start = 0; start < x.cols; start += width) {
      const float* from = rowOf(x, row) + start;
      float* to = rowOf(out, row) + start;
      Vec squares{};
      eachVector(width, [&](size_t i, size_t lanes) {
        Vec values = load(from + i, lanes);
        squares = mulAdd(values, values, squares);
      });
      float scale = 1 / __builtin_sqrtf(sum(squares) / width + epsilon);
      eachVector(width, [=](size_t i, size_t lanes) {
        store(to + i, load(from + i, lanes) * scale * load(gains + i, lanes), lanes);
      });
    }
  }
}

void rotary(const Rows& x, size_t headWidth, const int32_t* positions, const float* inverseFrequencies, size_t half,
            float scale) {
  float *cosines = scratch<float>(Slot::row, 2 * half), *sines = cosines + half;
  for (size_t row = 0; row < x.rows; row++) {
    for (size_t i = 0; i < half; i++) {
      float angle = float(positions[row]) * inverseFrequencies[i];
      cosines[i] = __builtin_cosf(angle) * scale;
      sines[i] = __builtin_sinf(angle) * scale;
    }
    for (size_t start = 0; start < x.cols; start += headWidth) {
      float* head = rowOf(x, row) + start;
      eachVector(half, [=](size_t i, size_t lanes) {
        Vec a = load(head + i, lanes), b = load(head + half + i, lanes);
        Vec cos = load(cosines + i, lanes), sin = load(sines + i, lanes);
        store(head + i, a * cos - b * sin, lanes);
        store(head + half + i, b * cos + a * sin, lanes);
      });
    }
  }
}

}  // namespace
}  // namespace moeshift
