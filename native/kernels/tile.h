// The innermost product: 4 weight rows by a few tokens, with every sum in a register. Vector lanes run along the
// input dimension, so weights need no repacking, and each output is summed in the same order whatever the batch.
#pragma once
#include "simd.h"

namespace moeshift {
namespace {

constexpr size_t kTileRows = 4;
constexpr size_t kTileTokens = kRegisters == 32 ? 6 : kLanes == 8 ? 3 : 2;

// A step of the inner loop takes at least one whole vector of each row's stored weights.
constexpr size_t stepVectors(size_t weightBytes) { return weightBytes == 1 ? 4 : 2; }

// Walks four runs of memory that are `gap` apart, or one if that is 0, by `pace` bytes for each step of arithmetic.
struct Prefetcher {
  uintptr_t at;
  size_t gap, pace;
};

// Tiles that follow one another down a matrix. Gaps and advances count rows of weights, which are columns of `out`.
struct Strip {
  const Vec* inputs;  // [step][vector][token]
  const char* weights;
  const float* scales;  // may be null
  float* const* out;    // each token's results, of which the strip's start at `firstRow`
  size_t firstRow, rowBytes;
  size_t tiles, steps;  // at least one step
  size_t gap;      // between the rows of a tile; with 0, a tile is one row
  size_t advance;  // from a tile to the next
  bool accumulate;
};

// bf16 and int8 are widened by moving each to the top of its 32-bit word, which needs no shuffle. One load so yields
// every second column, or every fourth, and the inputs are arranged to match. An int8 comes out 2²⁴ times too large.
constexpr float kInt8Unit = 0x1p-24f;

template <class T>
INLINE void arrangeInputs(Vec (&x)[stepVectors(sizeof(T))]) {
  if constexpr (std::is_same_v<T, Bf16>) deinterleave(x[0], x[1]);
  if constexpr (std::is_same_v<T, int8_t>) {
    deinterleave(x[0], x[1]), deinterleave(x[2], x[3]);
    deinterleave(x[0], x[2]), deinterleave(x[1], x[3]);
  }
}

template <size_t Tokens, size_t Vector, class T>
INLINE Vec loadWeights(const T* step) {
  if constexpr (std::is_same_v<T, float> || std::is_same_v<T, F16>) {
    return load(step + Vector * kLanes);
  } else {
    // With no register to spare, the mask is volatile, so that each use loads it again.
    constexpr bool full = (kTileRows + 1) * Tokens + 1 >= kRegisters;
    constexpr size_t bits = 8 * sizeof(T);
    static std::conditional_t<full, const volatile Words, const Words> top = Words{} + (~0u << (32 - bits));
    Words words = loadBits<Words>(step);
    words <<= 32 - bits * (Vector + 1);
    if constexpr (Vector > 0) words &= top;
    return std::is_same_v<T, Bf16> ? (Vec)words : toFloats((Ints)words);
  }
}

// Writes one token's results for the tile that starts at `row`.
template <class T>
INLINE void storeResults(const Strip& strip, size_t row, Quad results, float* out) {
  size_t gap = strip.gap;
  if constexpr (std::is_same_v<T, int8_t>) {
    const float* scales = strip.scales + row;
    results *= Quad{scales[0], scales[gap], scales[2 * gap], scales[3 * gap]} * kInt8Unit;
  }
  out += strip.firstRow + row;
  if (gap == 1) {
    if (strip.accumulate) results += loadBits<Quad>(out);
    memcpy(out, &results, sizeof results);
    return;
  }
  if (strip.accumulate) results += Quad{out[0], out[gap], out[2 * gap], out[3 * gap]};
  EACH(r, kTileRows, out[r * gap] = results[size_t(r)]);
}

template <size_t Tokens, class T>
void multiplyStrip(const Strip& given, Prefetcher& prefetcher) {
  constexpr size_t vectors = stepVectors(sizeof(T)), stepBytes = vectors * kLanes * sizeof(T);
  constexpr size_t tokensPerVector = kLanes / kTileRows;
  const Strip strip = given;
  uintptr_t ahead = prefetcher.at;
  const size_t aheadGap = prefetcher.gap, pace = prefetcher.pace;
  for (size_t tile = 0, row = 0; tile < strip.tiles; tile++, row += strip.advance) {
    Vec totals[Tokens * kTileRows];
    EACH(i, Tokens * kTileRows, totals[i] = Vec{});
    const T* rows[kTileRows];
    EACH(r, kTileRows, rows[r] = reinterpret_cast<const T*>(strip.weights + (row + r * strip.gap) * strip.rowBytes));
    const Vec* x = strip.inputs;
    size_t left = strip.steps;
    do {
      prefetchRun(ahead, stepBytes);
      if (aheadGap) EACH(r, kTileRows - 1, prefetchRun(ahead + (r + 1) * aheadGap, stepBytes));
      EACH(v, vectors, {
        Vec inputs[Tokens];
        EACH(t, Tokens, if constexpr (!isReadInPlace(t)) inputs[t] = held(x[v * Tokens + t]));
        EACH(r, kTileRows, {
          Vec widened = loadWeights<Tokens, decltype(v)::value>(rows[r]);
          forget(rows[r]);
          EACH(t, Tokens, {
            if constexpr (isReadInPlace(t)) addProduct(totals[t * kTileRows + r], widened, x + v * Tokens + t);
            else addProduct(totals[t * kTileRows + r], widened, inputs[t]);
          });
        });
      });
      EACH(r, kTileRows, rows[r] += vectors * kLanes);
      x += vectors * Tokens, ahead += pace;
    } while (--left > 0);

    Vec results[(Tokens + tokensPerVector - 1) / tokensPerVector];
    EACH(i, sizeof results / sizeof(Vec), {
      constexpr size_t first = i * kLanes, rest = Tokens * kTileRows - first;
      results[i] = sums<(rest < kLanes ? rest : kLanes)>(totals + first);
    });
    EACH(t, Tokens, {
      Quad quad = loadBits<Quad>(reinterpret_cast<const float*>(results) + t * kTileRows);
      storeResults<T>(strip, row, quad, strip.out[t]);
    });
  }
  prefetcher.at = ahead;
}

using StripKernel = void (*)(const Strip&, Prefetcher&);

template <size_t Tokens = kTileTokens>
StripKernel stripKernel(size_t tokens, DType dtype) {
  if constexpr (Tokens > 1) {
    if (tokens < Tokens) return stripKernel<Tokens - 1>(tokens, dtype);
  }
  constexpr StripKernel byType[] = {multiplyStrip<Tokens, float>, multiplyStrip<Tokens, Bf16>,
                                    multiplyStrip<Tokens, F16>, multiplyStrip<Tokens, int8_t>};
  return byType[size_t(dtype)];
}

}  // namespace
}  // namespace moeshift
