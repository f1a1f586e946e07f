// Products with weights as checkpoints store them: the order in which tiles meet memory and the caches.
#pragma once
#include "rows.h"
#include "tile.h"

namespace moeshift {
namespace {

// A tile's inputs for one chunk stay in L1. A panel of weights, and the next, stay in L2.
constexpr size_t kChunkColumns = (24 << 10) / sizeof(float) / kTileTokens;
constexpr size_t kPanelBytes = 128 << 10;
constexpr size_t kBlockTokens = 96;
constexpr size_t kStreamLookahead = 1024;

// Tokens tile after tile, each as Tile::inputs, padded with zeros to whole steps.
struct Packed {
  const Vec* data;
  size_t tokens, steps;
};

// Tiles are as even as they can be: 4 tokens make 2 + 2, which keeps more sums in flight than 3 + 1.
template <class Body>
INLINE void eachTile(size_t tokens, Body body) {
  size_t first = 0;
  for (size_t left = divideUp(tokens, kTileTokens); left > 0; left--) {
    size_t count = divideUp(tokens - first, left);
    body(first, count);
    first += count;
  }
}

INLINE void packStep(const float* from, DType weights, Vec* to, size_t stride) {
  Vec step[kStepVectors];
  EACH(v, kStepVectors, step[v] = load(from + v * kLanes));
  arrangeInputs(weights, step);
  EACH(v, kStepVectors, to[v * stride] = step[v]);
}

// Takes the first `tokens` rows of x, or those that `rows` lists.
Packed pack(const Rows& x, const int32_t* rows, size_t tokens, DType weights) {
  size_t steps = divideUp(x.cols, kStep), whole = x.cols / kStep;
  Vec* packed = scratch<Vec>(Slot::packed, tokens * steps * kStepVectors);
  eachTile(tokens, [&](size_t first, size_t count) {
    for (size_t t = 0; t < count; t++) {
      const float* from = rowOf(x, rows ? rows[first + t] : first + t);
      Vec* to = packed + first * steps * kStepVectors + t;
      for (size_t s = 0; s < whole; s++, from += kStep, to += kStepVectors * count) packStep(from, weights, to, count);
      if (whole == steps) continue;
      float tail[kStep] = {};
      memcpy(tail, from, x.cols % kStep * sizeof(float));
      packStep(tail, weights, to, count);
    }
  });
  return {packed, tokens, steps};
}

// One tile of tokens, to be multiplied by any weight rows.
class TokenTile {
 public:
  TokenTile(const Packed& x, size_t first, size_t count, const Matrix& weight, const Rows& out, bool accumulate)
      : weight(weight), inputs(x.data + first * x.steps * kStepVectors), out(rowOf(out, first)), tokens(count),
        accumulate(accumulate), kernel(tileKernel(count, weight.dtype)) {
    tile.scales = Quad{} + 1;
    tile.outTokenStride = out.stride;
  }

  // Takes `rowCount` weight rows, `spacing` apart, over the chunk that starts at `column`.
  INLINE void multiply(size_t row, size_t spacing, size_t rowCount, size_t column, Prefetcher& prefetcher) {
    size_t columns = least(kChunkColumns, weight.cols - column);
    UNROLL for (size_t r = 0; r < kTileRows; r++) {
      size_t index = row + least(r, rowCount - 1) * spacing;
      tile.rows[r] = weight.data + (index * weight.stride + column) * elementBytes;
      if (weight.scales) tile.scales[r] = weight.scales[index] * kInt8Unit;
    }
    tile.inputs = inputs + column / kLanes * tokens;
    tile.steps = columns / kStep;
    tile.rowCount = rowCount;
    tile.out = out + row;
    tile.outRowStride = spacing;
    tile.accumulate = accumulate || column > 0;
    kernel(tile, prefetcher);
    if (columns % kStep) multiplyTail(columns % kStep);
  }

 private:
  void multiplyTail(size_t columns) {
    alignas(Vec) char padded[kTileRows][kStep * sizeof(float)] = {};
    for (size_t r = 0; r < kTileRows; r++) {
      memcpy(padded[r], tile.rows[r] + tile.steps * kStep * elementBytes, columns * elementBytes);
      tile.rows[r] = padded[r];
    }
    tile.inputs += tile.steps * kStepVectors * tokens;
    tile.steps = 1;
    tile.accumulate = true;
    Prefetcher idle = {reinterpret_cast<uintptr_t>(padded), 0, 0};
    kernel(tile, idle);
  }

  const Matrix weight;
  const Vec* const inputs;
  float* const out;
  const size_t tokens, elementBytes = bytesOf(weight.dtype);
  const bool accumulate;
  const TileKernel kernel;
  Tile tile;
};

// A single tile waits on memory, which is fastest at a few long streams. So each row comes from its own quarter.
void multiplyStreaming(const Packed& x, const Matrix& weight, const Rows& out, bool accumulate) {
  size_t quarter = divideUp(weight.rows, kTileRows), size = bytesOf(weight.dtype);
  TokenTile tile(x, 0, x.tokens, weight, out, accumulate);
  for (size_t row = 0, rowCount = kTileRows; row < quarter; row++) {
    while (row + (rowCount - 1) * quarter >= weight.rows) rowCount--;
    uintptr_t start = reinterpret_cast<uintptr_t>(rowOf(weight, row));
    Prefetcher prefetcher = {start + kStreamLookahead, quarter * weight.stride * size, kStep * size};
    for (size_t column = 0; column < weight.cols; column += kChunkColumns) {
      tile.multiply(row, quarter, rowCount, column, prefetcher);
    }
  }
}

// Every tile passes over one panel of weight rows while the next panel is prefetched, at an even pace.
void multiplyByPanels(const Packed& x, const Matrix& weight, const Rows& out, bool accumulate) {
  size_t size = bytesOf(weight.dtype), rowBytes = weight.cols * size, tiles = divideUp(x.tokens, kTileTokens);
  // Nothing hides the wait for the first panel, so a short product takes small ones.
  size_t panelRows = roundUp(divideUp(least(kPanelBytes, tiles * (16 << 10)), rowBytes), kTileRows);
  for (size_t start = 0; start < weight.rows; start += panelRows) {
    size_t end = least(start + panelRows, weight.rows);
    Prefetcher prefetcher = {reinterpret_cast<uintptr_t>(rowOf(weight, end)),
                             panelRows / kTileRows * weight.stride * size, divideUp(kStep * size, tiles)};
    for (size_t column = 0; column < weight.cols; column += kChunkColumns) {
      eachTile(x.tokens, [&](size_t first, size_t count) {
        TokenTile tile(x, first, count, weight, out, accumulate);
        for (size_t row = start; row < end; row += kTileRows) {
          tile.multiply(row, 1, least(kTileRows, end - row), column, prefetcher);
        }
      });
    }
  }
}

void multiply(const Packed& x, const Matrix& weight, const Rows& out, bool accumulate) {
  if (weight.cols == 0) {
    for (size_t t = 0; t < x.tokens && !accumulate; t++) memset(rowOf(out, t), 0, weight.rows * sizeof(float));
  } else if (x.tokens <= kTileTokens) {
    multiplyStreaming(x, weight, out, accumulate);
  } else {
    multiplyByPanels(x, weight, out, accumulate);
  }
}

// Calls body(first, count) on even blocks of tokens, each small enough to stay in cache.
template <class Body>
INLINE void eachBlock(size_t tokens, Body body) {
  if (tokens == 0) return;
  size_t size = roundUp(divideUp(tokens, divideUp(tokens, kBlockTokens)), kTileTokens);
  for (size_t first = 0; first < tokens; first += size) body(first, least(size, tokens - first));
}

void matmul(const Rows& x, const Matrix& weight, const Rows& out, bool accumulate) {
  eachBlock(x.rows, [&](size_t first, size_t count) {
    Packed inputs = pack({rowOf(x, first), count, x.cols, x.stride}, nullptr, count, weight.dtype);
    multiply(inputs, weight, {rowOf(out, first), count, out.cols, out.stride}, accumulate);
  });
}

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

}  // namespace
}  // namespace moeshift
