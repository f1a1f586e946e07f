// The innermost product: 4 weight rows by a few tokens, with every sum in a register. Vector lanes run along the
// input dimension, so weights need no repacking, and each output is summed in the same order whatever the batch.
#pragma once
#include "simd.h"

namespace moeshift {
namespace {

constexpr size_t kTileRows = 4;
constexpr size_t kTileTokens = kRegisters == 32 ? 6 : kLanes == 8 ? 3 : 2;
constexpr size_t kStepVectors = 4;
constexpr size_t kStep = kStepVectors * kLanes;

// Walks four runs of memory, `gap` apart, by `pace` bytes for each step of arithmetic.
struct Prefetcher {
  uintptr_t at;
  size_t gap, pace;
};

struct Tile {
  const Vec* inputs;  // [step][vector][token]
  const char* rows[kTileRows];
  size_t steps;
  size_t rowCount;  // the other rows repeat the last
  Quad scales;
  float* out;
  size_t outTokenStride, outRowStride;
  bool accumulate;
};

// bf16 and int8 are widened by moving each to the top of its 32-bit word, which needs no shuffle. One load so yields
// every second column, or every fourth, and the inputs are arranged to match. An int8 comes out 2²⁴ times too large.
constexpr float kInt8Unit = 0x1p-24f;

INLINE void arrangeInputs(DType weights, Vec (&x)[kStepVectors]) {
  if (weights != DType::bf16 && weights != DType::i8) return;
  deinterleave(x[0], x[1]), deinterleave(x[2], x[3]);
  if (weights == DType::i8) deinterleave(x[0], x[2]), deinterleave(x[1], x[3]);
}

template <size_t Tokens, size_t Vector, class T>
INLINE Vec loadWeights(const T* step) {
  if constexpr (std::is_same_v<T, float> || std::is_same_v<T, F16>) {
    return load(step + Vector * kLanes);
  } else {
    // With no register to spare, the words and the mask are volatile, so that each use loads them again.
    typedef uint32_t Unaligned __attribute__((vector_size(sizeof(Words)), aligned(1)));
    constexpr bool full = (kTileRows + 1) * Tokens + 1 >= kRegisters;
    constexpr size_t bits = 8 * sizeof(T), perWord = 32 / bits, part = Vector % perWord;
    static std::conditional_t<full, const volatile Words, const Words> top = Words{} + (~0u << (32 - bits));
    Words words = *reinterpret_cast<const volatile Unaligned*>(step + (Vector - part) * kLanes);
    words <<= 32 - bits * (part + 1);
    if constexpr (part > 0) words &= top;
    return std::is_same_v<T, Bf16> ? (Vec)words : toFloats((Ints)words);
  }
}

template <size_t Tokens, class T>
void multiplyTile(const Tile& tile, Prefetcher& prefetcher) {
  const T* rows[kTileRows];
  Vec totals[Tokens][kTileRows];
  EACH(r, kTileRows, rows[r] = reinterpret_cast<const T*>(tile.rows[r]));
  EACH(t, Tokens, EACH(r, kTileRows, totals[t][r] = Vec{}));
  auto [ahead, gap, pace] = prefetcher;
  const Vec* x = tile.inputs;
  for (size_t left = tile.steps; left > 0; left--, ahead += pace, x += kStepVectors * Tokens) {
    UNROLL for (size_t r = 0; r < kTileRows; r++) {
      UNROLL for (size_t line = 0; line < kStep * sizeof(T); line += 64) prefetch(ahead + r * gap + line);
    }
    EACH(v, kStepVectors, {
      Vec inputs[Tokens];
      EACH(t, Tokens, inputs[t] = x[v * Tokens + t]);
      EACH(r, kTileRows, {
        Vec weights = loadWeights<Tokens, decltype(v)::value>(rows[r]);
        EACH(t, Tokens, addProduct(totals[t][r], weights, inputs[t]));
      });
    });
    EACH(r, kTileRows, rows[r] += kStep);
  }
  prefetcher.at = ahead;

  Quad results[Tokens];
  EACH(t, Tokens, results[t] = sums(totals[t][0], totals[t][1], totals[t][2], totals[t][3]) * tile.scales);
  for (size_t t = 0; t < Tokens; t++) {
    float* out = tile.out + t * tile.outTokenStride;
    if (tile.rowCount == kTileRows && tile.outRowStride == 1) {
      Quad result = tile.accumulate ? results[t] + loadBits<Quad>(out) : results[t];
      memcpy(out, &result, sizeof result);
      continue;
    }
    for (size_t r = 0; r < tile.rowCount; r++, out += tile.outRowStride) {
      *out = tile.accumulate ? results[t][r] + *out : results[t][r];
    }
  }
}

using TileKernel = void (*)(const Tile&, Prefetcher&);

template <size_t Tokens = kTileTokens>
TileKernel tileKernel(size_t tokens, DType dtype) {
  if constexpr (Tokens > 1) {
    if (tokens < Tokens) return tileKernel<Tokens - 1>(tokens, dtype);
  }
  constexpr TileKernel byType[] = {multiplyTile<Tokens, float>, multiplyTile<Tokens, Bf16>, multiplyTile<Tokens, F16>,
                                   multiplyTile<Tokens, int8_t>};
  return byType[size_t(dtype)];
}

}  // namespace
}  // namespace moeshift
