// The router, RMS norm and rotary embedding.
#pragma once
#include "rows.h"
#include "sampling.h"

namespace moeshift {
namespace {

// `largest` for a few of a short row, where its heap would mispredict at every turn. Each round takes the first maximum.
void chooseFew(const float* logits, size_t count, int32_t* ids, size_t wanted) {
  size_t vectors = divideUp(count, kLanes);
  // A NaN ranks as −∞. Here it marks a lane that is taken, or past the end, since it loses every comparison.
  const float gone = __builtin_nanf("");
  Vec* left = scratch<Vec>(Slot::work, vectors);
  eachVector(count, [=](size_t i, size_t lanes) {
    left[i / kLanes] = select(laneIndexes() < int32_t(lanes), max(load(logits + i, lanes), splat(-kInfinity)), splat(gone));
  });
  for (size_t round = 0; round < wanted; round++) {
    Vec peaks = splat(-kInfinity), firsts = splat(count);
    for (size_t v = 0; v < vectors; v++) peaks = max(left[v], peaks);
    float peak = greatest(peaks);
    for (size_t v = vectors; v-- > 0;) firsts = select(left[v] == peak, toFloats(laneIndexes() + int32_t(v * kLanes)), firsts);
    int32_t id = ids[round] = -greatest(-firsts);
    left[id / kLanes] = select(laneIndexes() == id % int32_t(kLanes), splat(gone), left[id / kLanes]);
  }
}

void route(const Rows& logits, size_t topK, bool normalize, int32_t* ids, float* weights) {
  for (size_t row = 0; row < logits.rows && topK > 0; row++, ids += topK, weights += topK) {
    const float* scores = rowOf(logits, row);
    chooseFew(scores, logits.cols, ids, topK);
    for (size_t i = 0; i < topK; i++) weights[i] = scores[ids[i]];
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
