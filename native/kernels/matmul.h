// Products with weights as checkpoints store them. Vector lanes run along the input dimension, so weights need no
// repacking, and each output is summed in the same order whatever the batch.
//
// A tile of 4 weight rows by a few tokens lives in registers. The tokens' chunk stays in L1 while a panel of weight
// rows passes from L2, and meanwhile the next panel is prefetched from memory at an even pace.
#pragma once
#include <type_traits>

#include "rows.h"

namespace moeshift {
namespace {

constexpr size_t kTileRows = 4;
constexpr size_t kTileTokens = kRegisters == 32 ? 6 : kLanes == 8 ? 3 : 2;
constexpr size_t kStep = 2 * kLanes;
constexpr size_t kChunk = 1024;
constexpr size_t kPanelBytes = 128 << 10;
constexpr size_t kBlockTokens = 96;

// A step's weights as two vectors. One load of bf16 splits into its even and its odd columns without a shuffle.
template <class T>
INLINE Vec loadHalf(const T* step, size_t half) { return load(step + half * kLanes); }

INLINE Vec loadHalf(const Bf16* step, size_t half) {
  Words pairs = loadBits<Words>(step);
  return (Vec)(half ? pairs & 0xffff0000 : pairs << 16);
}

// Tokens as [tile][step][half][token][lane], padded with zeros to whole steps.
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

INLINE void packStep(const float* from, bool evenThenOdd, Vec& first, Vec& second) {
  Vec a = load(from), b = load(from + kLanes);
  if (evenThenOdd) deinterleave(a, b);
  first = a, second = b;
}

// Takes the first `tokens` rows of x, or those that `rows` lists.
Packed pack(const Rows& x, const int32_t* rows, size_t tokens, DType weights) {
  size_t steps = divideUp(x.cols, kStep), whole = x.cols / kStep;
  Vec* packed = scratch<Vec>(Slot::packed, tokens * steps * 2);
  eachTile(tokens, [&](size_t first, size_t count) {
    for (size_t t = 0; t < count; t++) {
      const float* from = rowOf(x, rows ? rows[first + t] : first + t);
      Vec* to = packed + first * steps * 2 + t;
      for (size_t s = 0; s < whole; s++, from += kStep, to += 2 * count) {
        packStep(from, weights == DType::bf16, to[0], to[count]);
      }
      if (whole == steps) continue;
      float tail[kStep] = {};
      memcpy(tail, from, x.cols % kStep * sizeof(float));
      packStep(tail, weights == DType::bf16, to[0], to[count]);
    }
  });
  return {packed, tokens, steps};
}

// Walks through memory by `pace` bytes for each step of arithmetic.
struct Prefetcher {
  uintptr_t at;
  size_t pace;
};

template <size_t Tokens, class T>
INLINE void multiplyStep(const Vec* x, const T* const* rows, size_t column, Vec (&totals)[Tokens][kTileRows]) {
  UNROLL for (size_t half = 0; half < 2; half++) {
    Vec inputs[Tokens];
    UNROLL for (size_t t = 0; t < Tokens; t++) inputs[t] = inRegister(x[half * Tokens + t]);
    UNROLL for (size_t r = 0; r < kTileRows; r++) {
      Vec weights = inRegister(loadHalf(rows[r] + column, half));
      UNROLL for (size_t t = 0; t < Tokens; t++) totals[t][r] = mulAdd(weights, inputs[t], totals[t][r]);
    }
    forgetLoads();
  }
}

// One tile of tokens times one chunk of a panel.
template <size_t Tokens, class T>
void multiplyTiles(const Vec* x, const Matrix& panel, const Rows& out, bool accumulate, Prefetcher& prefetcher) {
  constexpr size_t lines = (kTileRows * kStep * sizeof(T) + 63) / 64;
  const size_t whole = panel.cols / kStep * kStep, pace = prefetcher.pace;
  uintptr_t ahead = prefetcher.at;
  for (size_t first = 0; first < panel.rows; first += kTileRows) {
    size_t count = least(kTileRows, panel.rows - first);
    const T* rows[kTileRows];
    UNROLL for (size_t r = 0; r < kTileRows; r++) {
      rows[r] = reinterpret_cast<const T*>(panel.data) + (first + least(r, count - 1)) * panel.stride;
    }
    Vec totals[Tokens][kTileRows] = {};
    if (whole < panel.cols) {
      T tails[kTileRows][kStep] = {};
      for (size_t r = 0; r < kTileRows; r++) memcpy(tails[r], rows[r] + whole, (panel.cols - whole) * sizeof(T));
      const T* padded[] = {tails[0], tails[1], tails[2], tails[3]};
      multiplyStep(x + whole / kLanes * Tokens, padded, 0, totals);
    }
    const Vec* inputs = x;
    for (size_t column = 0; column < whole; column += kStep, inputs += 2 * Tokens, ahead += pace) {
      UNROLL for (size_t line = 0; line < lines; line++) prefetch(ahead + 64 * line);
      multiplyStep(inputs, rows, column, totals);
    }
    Quad results[Tokens];
    UNROLL for (size_t t = 0; t < Tokens; t++) results[t] = sums(totals[t][0], totals[t][1], totals[t][2], totals[t][3]);
    auto finish = [&](size_t lanes) {
      UNROLL for (size_t t = 0; t < Tokens; t++) {
        float* to = rowOf(out, t) + first;
        Quad result = results[t];
        if (std::is_same_v<T, int8_t>) result *= loadBits<Quad>(panel.scales + first, lanes);
        if (accumulate) result += loadBits<Quad>(to, lanes);
        memcpy(to, &result, lanes * sizeof(float));
      }
    };
    if (count == kTileRows) finish(kTileRows);
    else finish(count);
  }
  prefetcher.at = ahead;
}

template <class T, size_t Tokens = kTileTokens>
INLINE auto tilesFor(size_t tokens) {
  if constexpr (Tokens == 1) return multiplyTiles<1, T>;
  else return tokens == Tokens ? multiplyTiles<Tokens, T> : tilesFor<T, Tokens - 1>(tokens);
}

void multiply(const Packed& x, const Matrix& weight, const Rows& out, bool accumulate) {
  size_t size = bytesOf(weight.dtype), rowBytes = weight.cols * size, tiles = divideUp(x.tokens, kTileTokens);
  if (weight.cols == 0) {
    for (size_t t = 0; t < x.tokens && !accumulate; t++) memset(rowOf(out, t), 0, weight.rows * sizeof(float));
    return;
  }
  // A few tokens wait on memory, and the first panel is not prefetched, so theirs are small.
  size_t panelRows = roundUp(divideUp(least(kPanelBytes, tiles * tiles * 4096), rowBytes), kTileRows);
  size_t pace = weight.stride == weight.cols ? divideUp(kTileRows * kStep * size, tiles) : 0;
  for (size_t row = 0; row < weight.rows; row += panelRows) {
    Matrix panel = weight;
    panel.rows = least(panelRows, weight.rows - row);
    if (weight.scales) panel.scales += row;
    Prefetcher prefetcher = {reinterpret_cast<uintptr_t>(rowOf(weight, row + panel.rows)), pace};
    for (size_t column = 0; column < weight.cols; column += kChunk) {
      panel.data = rowOf(weight, row) + column * size;
      panel.cols = least(kChunk, weight.cols - column);
      eachTile(x.tokens, [&](size_t first, size_t count) {
        const Vec* inputs = x.data + first * x.steps * 2 + column / kLanes * count;
        Rows results = {rowOf(out, first) + row, count, panel.rows, out.stride};
        withType(weight.dtype, nullptr, [&](auto* type) {
          using T = std::remove_pointer_t<decltype(type)>;
          tilesFor<T>(count)(inputs, panel, results, accumulate || column > 0, prefetcher);
        });
      });
    }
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
