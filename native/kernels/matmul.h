// Products with weights as checkpoints store them: the order in which tiles meet memory and the caches.
#pragma once
#include "rows.h"
#include "tile.h"

namespace moeshift {
namespace {

// A tile's inputs for one chunk stay in L1, beside the weights that pass through. A panel, and the next, stay in L2.
constexpr size_t kChunkColumns = (12 << 10) / sizeof(float) / kTileTokens;
constexpr size_t kPanelBytes = 128 << 10;
constexpr size_t kBlockTokens = 96;
constexpr size_t kStreamLookahead = 1024;

// Consecutive rows of a matrix, or those that `listed` names.
struct TokenRows {
  Rows matrix;
  const int32_t* listed = nullptr;

  float* operator[](size_t token) const { return rowOf(matrix, listed ? listed[token] : token); }
};

// Tokens tile after tile, each as Strip::inputs, padded with zeros to whole steps.
struct Packed {
  const Vec* data;
  size_t tokens, vectors;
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

template <class T>
INLINE void packRow(const float* from, const float* next, size_t columns, Vec* to, size_t stride) {
  constexpr size_t vectors = stepVectors(sizeof(T)), step = vectors * kLanes;
  auto packStep = [&](const float* values) {
    Vec x[vectors];
    EACH(v, vectors, x[v] = load(values + v * kLanes));
    arrangeInputs<T>(x);
    EACH(v, vectors, to[v * stride] = x[v]);
  };
  for (; columns >= step; columns -= step, from += step, next += step, to += vectors * stride) {
    prefetchRun(reinterpret_cast<uintptr_t>(next), step * sizeof(float));
    packStep(from);
  }
  if (columns == 0) return;
  float tail[step] = {};
  memcpy(tail, from, columns * sizeof(float));
  packStep(tail);
}

Packed pack(const TokenRows& x, size_t tokens, DType weights) {
  size_t columns = x.matrix.cols, vectors = roundUp(divideUp(columns, kLanes), stepVectors(bytesOf(weights)));
  Vec* packed = scratch<Vec>(Slot::packed, tokens * vectors);
  withType(weights, nullptr, [&](auto* type) {
    eachTile(tokens, [&](size_t first, size_t count) {
      for (size_t t = first; t < first + count; t++) {
        Vec* to = packed + first * vectors + t - first;
        packRow<std::remove_pointer_t<decltype(type)>>(x[t], x[least(t + 1, tokens - 1)], columns, to, count);
      }
    });
  });
  return {packed, tokens, vectors};
}

// One tile of tokens, to be multiplied by any weight rows.
class TokenTile {
 public:
  TokenTile(const Packed& x, size_t first, size_t count, const Matrix& weight, const TokenRows& results, bool accumulate)
      : weight(weight), inputs(x.data + first * x.vectors), tokens(count), accumulate(accumulate),
        kernel(stripKernel(count, weight.dtype)) {
    for (size_t t = 0; t < count; t++) out[t] = results[first + t];
  }

  // Takes the rows from `row` on, as Strip describes them, over the chunk that starts at `column`.
  INLINE void multiply(size_t row, size_t tiles, size_t gap, size_t advance, size_t column, Prefetcher& prefetcher) {
    size_t columns = least(kChunkColumns, weight.cols - column);
    Strip strip = {inputs + column / kLanes * tokens, rowOf(weight, row) + column * elementBytes,
                   weight.scales ? weight.scales + row : nullptr, out, row, weight.stride * elementBytes,
                   tiles, columns / step, gap, advance, accumulate || column > 0};
    if (strip.steps > 0) kernel(strip, prefetcher);
    if (columns % step) multiplyTail(strip, columns % step);
  }

  // Takes the rows that are too few for a tile, one at a time.
  INLINE void multiplyRest(size_t row, size_t end, size_t column) {
    Prefetcher idle = {reinterpret_cast<uintptr_t>(inputs), 0, 0};
    if (row < end) multiply(row, end - row, 0, 1, column, idle);
  }

 private:
  // The columns past a strip's last whole step, padded with zeros, row by row.
  void multiplyTail(const Strip& whole, size_t columns) {
    alignas(Vec) char padded[4 * sizeof(Vec)] = {};
    Prefetcher idle = {reinterpret_cast<uintptr_t>(padded), 0, 0};
    const Vec* rest = whole.inputs + whole.steps * step / kLanes * tokens;
    bool adds = whole.accumulate || whole.steps > 0;
    for (size_t tile = 0; tile < whole.tiles; tile++) {
      for (size_t r = 0; r < (whole.gap ? kTileRows : 1); r++) {
        size_t row = tile * whole.advance + r * whole.gap;
        memcpy(padded, whole.weights + row * whole.rowBytes + whole.steps * step * elementBytes, columns * elementBytes);
        const float* scale = whole.scales ? whole.scales + row : nullptr;
        kernel({rest, padded, scale, out, whole.firstRow + row, 0, 1, 1, 0, 0, adds}, idle);
      }
    }
  }

  const Matrix weight;
  const Vec* const inputs;
  float* out[kTileTokens];
  const size_t tokens, elementBytes = bytesOf(weight.dtype), step = stepVectors(elementBytes) * kLanes;
  const bool accumulate;
  const StripKernel kernel;
};

// Walks the four quarters of a matrix, from `offset` bytes into each.
INLINE Prefetcher quartersOf(const Matrix& weight, size_t offset, size_t pace) {
  size_t gap = weight.rows / kTileRows * weight.stride * bytesOf(weight.dtype);
  return {reinterpret_cast<uintptr_t>(weight.data) + offset, gap, pace};
}

// A single tile waits on memory, which is fastest at a few long streams. So each row comes from its own quarter, and
// before those end, the prefetch goes on into `next`.
void multiplyStreaming(const Packed& x, const Matrix& weight, const Matrix& next, const TokenRows& out, bool accumulate) {
  size_t quarter = weight.rows / kTileRows, size = bytesOf(weight.dtype), pace = stepVectors(size) * kLanes * size;
  // The prefetch runs `lead` rows ahead, and so leaves this matrix at row `turn`.
  size_t lead = least(quarter, divideUp(kStreamLookahead, weight.cols * size)), turn = quarter - lead;
  // Rows of several chunks go one by one, so that each stream is still read in order.
  bool isOneRun = weight.cols <= kChunkColumns && weight.stride == weight.cols;
  TokenTile tile(x, 0, x.tokens, weight, out, accumulate);
  for (size_t row = 0, tiles; row < quarter; row += tiles) {
    tiles = isOneRun ? (row < turn ? turn : quarter) - row : 1;
    Prefetcher prefetcher = row < turn ? quartersOf(weight, (row + lead) * weight.stride * size, pace)
                                       : quartersOf(next, (row - turn) * weight.cols * size, pace);
    for (size_t column = 0; column < weight.cols; column += kChunkColumns) {
      tile.multiply(row, tiles, quarter, 1, column, prefetcher);
    }
  }
  for (size_t column = 0; column < weight.cols; column += kChunkColumns) {
    tile.multiplyRest(quarter * kTileRows, weight.rows, column);
  }
}

// Every tile passes over one panel of weight rows while the next panel is prefetched, at an even pace. Under four
// tiles that pace skips lines, but one run still measures faster than four.
void multiplyByPanels(const Packed& x, const Matrix& weight, const Matrix& next, const TokenRows& out, bool accumulate) {
  size_t size = bytesOf(weight.dtype), rowBytes = weight.cols * size, tiles = divideUp(x.tokens, kTileTokens);
  // Nothing hides the wait for the first panel, so a short product takes small ones.
  size_t panelRows = roundUp(divideUp(least(kPanelBytes, tiles * (8 << 10)), rowBytes), kTileRows);
  size_t pace = divideUp(kTileRows * stepVectors(size) * kLanes * size, tiles);
  for (size_t start = 0; start < weight.rows; start += panelRows) {
    size_t end = least(start + panelRows, weight.rows), whole = (end - start) / kTileRows;
    Prefetcher prefetcher = {reinterpret_cast<uintptr_t>(end < weight.rows ? rowOf(weight, end) : next.data), 0, pace};
    for (size_t column = 0; column < weight.cols; column += kChunkColumns) {
      eachTile(x.tokens, [&](size_t first, size_t count) {
        TokenTile tile(x, first, count, weight, out, accumulate);
        tile.multiply(start, whole, 1, kTileRows, column, prefetcher);
        tile.multiplyRest(start + whole * kTileRows, end, column);
      });
    }
  }
}

// `next` is what will be read after `weight`, if that is known, and otherwise `weight` again.
void multiply(const Packed& x, const Matrix& weight, const Matrix& next, const TokenRows& out, bool accumulate) {
  if (weight.cols == 0) {
    for (size_t t = 0; t < x.tokens && !accumulate; t++) memset(out[t], 0, weight.rows * sizeof(float));
  } else if (x.tokens <= kTileTokens) {
    multiplyStreaming(x, weight, next, out, accumulate);
  } else {
    multiplyByPanels(x, weight, next, out, accumulate);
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
    Packed inputs = pack({{rowOf(x, first), count, x.cols, x.stride}}, count, weight.dtype);
    multiply(inputs, weight, weight, {{rowOf(out, first), count, out.cols, out.stride}}, accumulate);
  });
}

}  // namespace
}  // namespace moeshift
