// Gated feed-forward blocks, and the sorting of tokens by expert.
#pragma once
#include "matmul.h"

namespace moeshift {
namespace {

// gates = silu(gates) ⊙ ups · weight
INLINE void activate(float* gates, const float* ups, float weight, size_t count) {
  eachVector(count, [=](size_t i, size_t lanes) {
    Vec gate = load(gates + i, lanes);
    store(gates + i, gate / (1 + exp(-gate)) * (load(ups + i, lanes) * weight), lanes);
  });
}

// `next` is the gate of the expert that follows.
void runExpert(const Rows& x, const Expert& expert, const Matrix& next, const Rows& out) {
  eachBlock(expert.count, [&](size_t first, size_t count) {
    size_t inner = expert.gate.rows;
    float* memory = scratch<float>(Slot::inner, 2 * count * inner);
    TokenRows gates = {{memory, count, inner, inner}}, ups = {{memory + count * inner, count, inner, inner}};
    const int32_t* rows = expert.rows + first;

    Packed inputs = pack({x, rows}, count, expert.gate.dtype);
    multiply(inputs, expert.gate, expert.up, gates, false);
    if (expert.up.dtype != expert.gate.dtype) inputs = pack({x, rows}, count, expert.up.dtype);
    multiply(inputs, expert.up, expert.down, ups, false);
    // A token's weight goes in here, so that the last product can add straight to `out`.
    for (size_t t = 0; t < count; t++) activate(gates[t], ups[t], expert.weights[first + t], inner);
    multiply(pack(gates, count, expert.down.dtype), expert.down, next, {out, rows}, true);
  });
}

void feedForward(const Rows& x, const Expert* experts, size_t count, const Rows& out) {
  for (size_t i = 0; i < count; i++) runExpert(x, experts[i], experts[least(i + 1, count - 1)].gate, out);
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
  Expert* chosen = scratch<Expert>(Slot::work, least(mix.count, choices));
  size_t busy = 0;
  for (size_t id = 0, start = 0; id < mix.count; start = ends[id++]) {
    size_t count = ends[id] - start;
    if (count > 0 && mix.experts[id].gate.rows > 0) chosen[busy++] = {mix.experts[id], count, rows + start, weights + start};
  }
  feedForward(x, chosen, busy, out);
}

}  // namespace
}  // namespace moeshift
