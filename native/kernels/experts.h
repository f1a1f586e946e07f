// Gated feed-forward blocks, and the sorting of tokens by expert.
#pragma once
#include "matmul.h"

namespace moeshift {
namespace {

void feedForward(const Rows& x, const Expert& expert, const Rows& out) {
  eachBlock(expert.count, [&](size_t first, size_t count) {
    size_t inner = expert.gate.rows;
    float* memory = scratch<float>(Slot::inner, count * (2 * inner + out.cols));
    Rows gates = {memory, count, inner, inner}, ups = {memory + count * inner, count, inner, inner};
    Rows results = {memory + 2 * count * inner, count, out.cols, out.cols};

    Packed inputs = pack(x, expert.rows + first, count, expert.gate.dtype);
    multiply(inputs, expert.gate, gates, false);
    if (expert.up.dtype != expert.gate.dtype) inputs = pack(x, expert.rows + first, count, expert.up.dtype);
    multiply(inputs, expert.up, ups, false);
    eachVector(count * inner, [=](size_t i, size_t lanes) {
      Vec gate = load(gates.data + i, lanes);
      store(gates.data + i, gate / (1 + exp(-gate)) * load(ups.data + i, lanes), lanes);
    });
    multiply(pack(gates, nullptr, count, expert.down.dtype), expert.down, results, false);
    for (size_t t = 0; t < count; t++) {
      blend(rowOf(results, t), expert.weights[first + t], 1, out.cols, rowOf(out, expert.rows[first + t]));
    }
  });
}

// A counting sort, so that each expert's weights are read once, and in the order of the ids.
void mixture(const Rows& x, const Mixture& mix, const Rows& out) {
  size_t choices = x.rows * mix.perToken;
  int32_t *ends = scratch<int32_t>(Slot::queue, mix.count + 1 + 2 * choices), *rows = ends + mix.count + 1;
  float* weights = reinterpret_cast<float*>(rows + choices);
  memset(ends, 0, (mix.count + 1) * sizeof(int32_t));
  for (size_t i = 0; i < choices; i++) ends[mix.ids[i] + 1]++;
  for (size_t id = 0; id < mix.count; id++) ends[id + 1] += ends[id];
  for (size_t i = 0; i < choices; i++) {
    int32_t place = ends[mix.ids[i]]++;
    rows[place] = i / mix.perToken, weights[place] = mix.weights[i];
  }
  for (size_t id = 0, start = 0; id < mix.count; start = ends[id++]) {
    size_t count = ends[id] - start;
    if (count > 0 && mix.experts[id].gate.rows > 0) {
      feedForward(x, {mix.experts[id], count, rows + start, weights + start}, out);
    }
  }
}

}  // namespace
}  // namespace moeshift
