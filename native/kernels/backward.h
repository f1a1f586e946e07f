// The backward pass: products with untransposed weights, norms, gates and attention.
#pragma once
#include "rows.h"

namespace moeshift {
namespace {

constexpr size_t kProductRows = 4, kProductVectors = kRegisters == 32 ? 4 : 2;
// This many rows of the right-hand matrix stay in L1 while all rows of the left pass over them.
constexpr size_t kProductDepth = 128;
constexpr size_t kBackwardQueries = 32;

// Element (i, k) is data[i * rowStride + k * depthStride], so that a transpose costs nothing.
struct Left {
  const float* data;
  size_t rowStride, depthStride;
};

template <size_t Vectors>
INLINE void productTile(Left a, const Rows& b, const Rows& out, size_t lastLanes, bool accumulate) {
  const float* rows[kProductRows];
  Vec totals[kProductRows][Vectors];
  EACH(r, kProductRows, rows[r] = a.data + least(r, out.rows - 1) * a.rowStride; EACH(v, Vectors, totals[r][v] = Vec{}));
  auto lanes = [=](size_t v) { return v + 1 == Vectors ? lastLanes : kLanes; };
  for (size_t k = 0; k < b.rows; k++) {
    Vec right[Vectors];
    EACH(v, Vectors, right[v] = load(rowOf(b, k) + v * kLanes, lanes(v)));
    EACH(r, kProductRows, {
      Vec left = splat(rows[r][k * a.depthStride]);
      EACH(v, Vectors, totals[r][v] = mulAdd(left, right[v], totals[r][v]));
    });
  }
  EACH(r, kProductRows, if (r < out.rows) EACH(v, Vectors, {
    float* to = rowOf(out, r) + v * kLanes;
    store(to, accumulate ? totals[r][v] + load(to, lanes(v)) : totals[r][v], lanes(v));
  }));
}

void multiplyPlain(Left a, const Rows& b, const Rows& out, bool accumulate) {
  for (size_t k = 0; k == 0 || k < b.rows; k += kProductDepth, accumulate = true) {
    for (size_t column = 0, width; column < out.cols; column += width) {
      size_t left = out.cols - column;
      width = left >= kProductVectors * kLanes ? kProductVectors * kLanes : left >= 2 * kLanes ? 2 * kLanes : least(left, kLanes);
      Rows panel = {rowOf(b, k) + column, least(kProductDepth, b.rows - k), width, b.stride};
      for (size_t row = 0; row < out.rows; row += kProductRows) {
        Left from = {a.data + row * a.rowStride + k * a.depthStride, a.rowStride, a.depthStride};
        Rows to = {rowOf(out, row) + column, least(kProductRows, out.rows - row), width, out.stride};
        if (width > 2 * kLanes) productTile<kProductVectors>(from, panel, to, kLanes, accumulate);
        else if (width > kLanes) productTile<2>(from, panel, to, kLanes, accumulate);
        else if (width == kLanes) productTile<1>(from, panel, to, kLanes, accumulate);
        else productTile<1>(from, panel, to, width, accumulate);
      }
    }
  }
}

void addProductOf(const Rows& a, bool transposed, const Rows& b, const Rows& out) {
  multiplyPlain(transposed ? Left{a.data, 1, a.stride} : Left{a.data, a.stride, 1}, b, out, true);
}

INLINE float dot(const float* a, const float* b, size_t count) {
  Vec total{};
  eachVector(count, [&](size_t i, size_t lanes) { total = mulAdd(load(a + i, lanes), load(b + i, lanes), total); });
  return sum(total);
}

void dotRows(const Rows& a, const Rows& b, float* out) {
  for (size_t row = 0; row < a.rows; row++) out[row] = dot(rowOf(a, row), rowOf(b, row), a.cols);
}

void scaleRows(const Rows& x, const float* scales) {
  for (size_t row = 0; row < x.rows; row++) blend(rowOf(x, row), 0, scales[row], x.cols, rowOf(x, row));
}

// A probability under e⁻⁴⁰ counts as 0: its products would be subnormal, which is many times slower.
INLINE Vec probability(Vec logarithm) { return select(logarithm < -40.f, Vec{}, exp(logarithm)); }

void softmaxRows(const Rows& x, float temperature) {
  for (size_t row = 0; row < x.rows; row++) {
    float *values = rowOf(x, row), peak = -kInfinity;
    for (size_t i = 0; i < x.cols; i++) peak = values[i] > peak ? values[i] : peak;
    double total = 0;
    eachVector(x.cols, [&](size_t i, size_t lanes) {
      Vec mass = select(laneIndexes() < int32_t(lanes), probability((load(values + i, lanes) - peak) / temperature), Vec{});
      store(values + i, mass, lanes);
      total += sum(mass);
    });
    blend(values, 0, 1 / total, x.cols, values);
  }
}

void swiglu(const Rows& gates, const Rows& ups, const Rows& out) {
  for (size_t row = 0; row < out.rows; row++) {
    eachVector(out.cols, [&](size_t i, size_t lanes) {
      Vec gate = load(rowOf(gates, row) + i, lanes);
      store(rowOf(out, row) + i, gate / (1 + exp(-gate)) * load(rowOf(ups, row) + i, lanes), lanes);
    });
  }
}

void swigluBackward(const Rows& gates, const Rows& ups, const Rows& dOut) {
  for (size_t row = 0; row < dOut.rows; row++) {
    eachVector(dOut.cols, [&](size_t i, size_t lanes) {
      Vec gate = load(rowOf(gates, row) + i, lanes), up = load(rowOf(ups, row) + i, lanes);
      Vec sigmoid = 1 / (1 + exp(-gate)), scaled = load(rowOf(dOut, row) + i, lanes) * sigmoid;
      store(rowOf(gates, row) + i, scaled * up * (1 + gate * (1 - sigmoid)), lanes);
      store(rowOf(ups, row) + i, scaled * gate, lanes);
    });
  }
}

// With s = 1 / rms(x) and g = dOut ⊙ weight: dx = s · g − x · s³ · mean(g ⊙ x).
void rmsNormBackward(const Rows& x, const float* weight, size_t width, float epsilon, const Rows& d, float* dWeight) {
  for (size_t row = 0; row < x.rows; row++) {
    for (size_t start = 0; start < x.cols; start += width) {
      const float* from = rowOf(x, row) + start;
      float* to = rowOf(d, row) + start;
      float scale = 1 / __builtin_sqrtf(dot(from, from, width) / width + epsilon);
      eachVector(width, [=](size_t i, size_t lanes) {
        Vec dOut = load(to + i, lanes);
        store(dWeight + i, mulAdd(dOut, load(from + i, lanes) * scale, load(dWeight + i, lanes)), lanes);
        store(to + i, dOut * load(weight + i, lanes), lanes);
      });
      blend(from, -dot(to, from, width) / width * scale * scale * scale, scale, width, to);
    }
  }
}

INLINE Rows headBlock(const Rows& x, size_t first, size_t count, size_t head, size_t width) {
  return {rowOf(x, first) + head * width, count, width, x.stride};
}

// As in FlashAttention, the probabilities P are made again from each query's log-sum-exp, a block of queries at a time:
// dV += Pᵀ · dO, dS = P ⊙ (dO · Vᵀ − rowsum(dO ⊙ O)), dQ = dS · K, dK += dSᵀ · Q.
void attentionBackward(const AttentionGradient& call) {
  size_t tokens = call.queries.rows, width = call.headWidth, padded = roundUp(tokens, kLanes);
  size_t heads = call.queries.cols / width, perKvHead = heads / (call.keys.cols / width);
  float* keysT = scratch<float>(Slot::work, 2 * (width + kBackwardQueries) * padded);
  float *valuesT = keysT + width * padded, *p = valuesT + width * padded, *dS = p + kBackwardQueries * padded;
  for (size_t head = 0; head < heads; head++) {
    size_t kvHead = head / perKvHead;
    for (size_t t = 0; t < padded && head % perKvHead == 0; t++) {
      for (size_t i = 0; i < width; i++) {
        keysT[i * padded + t] = t < tokens ? rowOf(call.keys, t)[kvHead * width + i] : 0;
        valuesT[i * padded + t] = t < tokens ? rowOf(call.values, t)[kvHead * width + i] : 0;
      }
    }
    for (size_t first = 0; first < tokens; first += kBackwardQueries) {
      size_t count = least(kBackwardQueries, tokens - first), seen = first + count, columns = roundUp(seen, kLanes);
      Rows q = headBlock(call.queries, first, count, head, width), dOut = headBlock(call.dOut, first, count, head, width);
      multiplyPlain({q.data, q.stride, 1}, {keysT, width, columns, padded}, {p, count, columns, padded}, false);
      multiplyPlain({dOut.data, dOut.stride, 1}, {valuesT, width, columns, padded}, {dS, count, columns, padded}, false);
      for (size_t r = 0; r < count; r++) {
        float total = rowOf(call.logSumExp, first + r)[head];
        float mean = dot(rowOf(dOut, r), rowOf(call.out, first + r) + head * width, width);
        for (size_t at = r * padded, key = 0; key < columns; key += kLanes, at += kLanes) {
          Ints visible = laneIndexes() + int32_t(key) <= int32_t(first + r);
          Vec weights = select(visible, probability(load(p + at) * call.scale - total), Vec{});
          store(p + at, weights);
          store(dS + at, weights * (load(dS + at) - mean) * call.scale);
        }
      }
      multiplyPlain({p, 1, padded}, dOut, headBlock(call.dValues, 0, seen, kvHead, width), true);
      multiplyPlain({dS, 1, padded}, q, headBlock(call.dKeys, 0, seen, kvHead, width), true);
      multiplyPlain({dS, padded, 1}, headBlock(call.keys, 0, seen, kvHead, width),
                    headBlock(call.dQueries, first, count, head, width), true);
    }
  }
}

void foldMoments(const float* gradient, size_t count, float firstGain, float secondGain, float* first, float* second) {
  eachVector(count, [=](size_t i, size_t lanes) {
    Vec g = load(gradient + i, lanes);
    store(first + i, mulAdd(g, splat(firstGain), load(first + i, lanes)), lanes);
    store(second + i, mulAdd(g * g, splat(secondGain), load(second + i, lanes)), lanes);
  });
}

void adamStep(const float* first, const float* second, size_t count, float stepSize, float epsilon, float keep,
              float* weights) {
  for (size_t i = 0; i < count; i++) {
    weights[i] = keep * weights[i] - stepSize * first[i] / (__builtin_sqrtf(second[i]) + epsilon);
  }
}

}  // namespace
}  // namespace moeshift
