// Loads, stores and elementary functions on vectors of any width.
#pragma once
#include <type_traits>
#include <utility>

#include "../kernels.h"
#include "isa.h"

namespace moeshift {
namespace {

constexpr float kInfinity = __builtin_inff();

constexpr float kLog2E = 1.44269504f;

typedef int8_t Bytes __attribute__((vector_size(kLanes)));

struct Bf16 { uint16_t bits; };
struct F16 { uint16_t bits; };

INLINE size_t least(size_t a, size_t b) { return a < b ? a : b; }
INLINE size_t divideUp(size_t a, size_t b) { return (a + b - 1) / b; }
INLINE size_t roundUp(size_t a, size_t b) { return divideUp(a, b) * b; }

template <class T>
T* scratch(Slot slot, size_t count) { return static_cast<T*>(scratchBytes(slot, count * sizeof(T))); }

// Calls `body` with `data` as a pointer to its element type.
template <class Body>
INLINE void withType(DType dtype, char* data, Body body) {
  switch (dtype) {
    case DType::f32: return body(reinterpret_cast<float*>(data));
    case DType::bf16: return body(reinterpret_cast<Bf16*>(data));
    case DType::f16: return body(reinterpret_cast<F16*>(data));
    case DType::i8: return body(reinterpret_cast<int8_t*>(data));
  }
}

template <size_t... I, class Body>
INLINE void unrolled(std::index_sequence<I...>, Body body) { (body(std::integral_constant<size_t, I>()), ...); }

// A loop that is gone before the optimiser looks for arrays to keep in registers; with a pragma it is too late.
#define EACH(index, count, ...) \
  unrolled(std::make_index_sequence<count>(), [&](auto index) __attribute__((always_inline)) { __VA_ARGS__; })

// Calls body(start, lanes) over `count` elements. Only the last call can have fewer than kLanes.
template <class Body>
INLINE void eachVector(size_t count, Body body) {
  size_t i = 0;
  for (; i + kLanes <= count; i += kLanes) body(i, kLanes);
  if (i < count) body(i, count - i);
}

// Any address will do: a prefetch cannot fault.
INLINE void prefetch(uintptr_t address) { __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2); }

INLINE void prefetchRun(uintptr_t start, size_t bytes) {
  for (size_t line = 0; line < bytes; line += 64) prefetch(start + line);
}

INLINE Vec splat(float x) { return x - Vec{}; }
INLINE Vec select(Ints mask, Vec yes, Vec no) { return mask ? yes : no; }
INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
INLINE Vec toFloats(Ints x) { return __builtin_convertvector(x, Vec); }

INLINE Ints laneIndexes() {
  Ints indexes{};
  UNROLL for (size_t i = 0; i < kLanes; i++) indexes[i] = i;
  return indexes;
}

// Lanes past `lanes` are zero.
template <class V, class T>
INLINE V loadBits(const T* from, size_t lanes = sizeof(V) / sizeof(T)) {
  if (lanes * sizeof(T) == sizeof(V)) {
    V whole;
    memcpy(&whole, from, sizeof(V));
    return whole;
  }
  V part{};
  memcpy(&part, from, lanes * sizeof(T));
  return part;
}

INLINE Vec load(const float* from, size_t lanes = kLanes) { return loadBits<Vec>(from, lanes); }
INLINE Vec load(const Bf16* from, size_t lanes = kLanes) { return (Vec)(extend(loadBits<Halves>(from, lanes)) << 16); }
INLINE Vec load(const F16* from, size_t lanes = kLanes) { return fromF16(loadBits<Halves>(from, lanes)); }
INLINE Vec load(const int8_t* from, size_t lanes = kLanes) {
  return toFloats(__builtin_convertvector(loadBits<Bytes>(from, lanes), Ints));
}

// Adding this rounds a float below 2²² to the nearest even integer, which then sits in the low bits.
constexpr float kRounder = 0x1.8p23f;

INLINE void store(float* to, Vec x, size_t lanes = kLanes) { memcpy(to, &x, lanes * 4); }

INLINE void store(Bf16* to, Vec x, size_t lanes) {
  Words bits = (Words)x, rounded = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  Halves halves = __builtin_convertvector(x == x ? rounded : Words{} + 0x7fc0, Halves);
  memcpy(to, &halves, lanes * 2);
}

INLINE void store(F16* to, Vec x, size_t lanes) {
  Words bits = (Words)x & 0x7fffffff;
  Vec magnitude = (Vec)bits;
  Words normal = (bits - (112 << 23) + 0xfff + (bits >> 13 & 1)) >> 13;
  Words subnormal = (Words)(magnitude * 0x1p24f + kRounder) & 0x7ff;
  Words rounded = magnitude < 0x1p-14f ? subnormal : magnitude < 65520.f ? normal : Words{} + 0x7c00;
  Halves halves = __builtin_convertvector(x == x ? rounded | ((Words)x >> 16 & 0x8000) : Words{} + 0x7e00, Halves);
  memcpy(to, &halves, lanes * 2);
}

INLINE void store(int8_t* to, Vec x, size_t lanes) {
  Vec clamped = select(x == x, max(min(x, splat(127)), splat(-127)), Vec{});
  Bytes bytes = __builtin_convertvector((Ints)(clamped + kRounder), Bytes);
  memcpy(to, &bytes, lanes);
}

typedef float Quad __attribute__((vector_size(16)));

INLINE Quad fold(Vec x) {
  union { Vec whole; Quad quads[kLanes / 4]; } parts = {x};
  UNROLL for (size_t n = kLanes / 8; n > 0; n /= 2) {
    UNROLL for (size_t i = 0; i < n; i++) parts.quads[i] += parts.quads[i + n];
  }
  return parts.quads[0];
}

INLINE float sum(Vec x) {
  Quad quad = fold(x);
  return (quad[0] + quad[2]) + (quad[1] + quad[3]);
}

// Picks lanes of a, and then of b, by index.
template <int... Index, class V>
INLINE V shuffle(V a, V b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Index...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Index...});
#endif
}

template <int... Lane>
INLINE void deinterleave(Vec& a, Vec& b, std::integer_sequence<int, Lane...>) {
  Vec even = shuffle<2 * Lane...>(a, b);
  b = shuffle<2 * Lane + 1 ...>(a, b);
  a = even;
}

// Leaves the even lanes of both in a, and the odd ones in b.
INLINE void deinterleave(Vec& a, Vec& b) { deinterleave(a, b, std::make_integer_sequence<int, kLanes>()); }

// Alternates the lanes of a and b within each run of four: its lower two, or with `Upper` its upper two.
template <int Upper, int... Lane>
INLINE Vec zipInQuads(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
  return shuffle<Lane % 2 * int(kLanes) + Lane / 4 * 4 + 2 * Upper + Lane % 4 / 2 ...>(a, b);
}

// The same with pairs of lanes.
template <int Upper, int... Lane>
INLINE Vec zipPairsInQuads(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
  return shuffle<Lane % 4 / 2 * int(kLanes) + Lane / 4 * 4 + 2 * Upper + Lane % 2 ...>(a, b);
}

// The even runs of four lanes of a and then of b, or with `Odd` the odd ones.
template <int Odd, int... Lane>
INLINE Vec everyOtherQuad(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
  return shuffle<Lane / 4 * 8 + 4 * Odd + Lane % 4 ...>(a, b);
}

// Half of the lanes of a and of b. Applied with a `Width` of 1, 2, 4 and so on, it sorts lanes by the vector that they
// came from. Each of these shuffles is one instruction, which needs no table.
template <int Width, int Half>
INLINE Vec merge(Vec a, Vec b) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
  if constexpr (Width == 1) return zipInQuads<Half>(a, b, lanes);
  else if constexpr (Width == 2) return zipPairsInQuads<Half>(a, b, lanes);
  else return everyOtherQuad<Half>(a, b, lanes);
}

INLINE float greatest(Vec x) {
  EACH(level, __builtin_ctz(kLanes), x = max(merge<1 << level, 0>(x, x), merge<1 << level, 1>(x, x)));
  return x[0];
}

// Lane j of x[i] becomes lane i of x[j].
INLINE void transpose(Vec (&x)[kLanes]) {
  EACH(level, __builtin_ctz(kLanes), {
    constexpr size_t width = 1 << level;
    EACH(i, kLanes, if constexpr ((i & width) == 0) {
      Vec a = x[i], b = x[i + width];
      x[i] = merge<width, 0>(a, b), x[i + width] = merge<width, 1>(a, b);
    });
  });
  // The first two levels sort by a lane's second bit and then by its first.
  EACH(quad, kLanes / 4, std::swap(x[4 * quad + 1], x[4 * quad + 2]));
}

// Lane i of the result is the sum of x[i]'s lanes, for each of up to kLanes vectors. All are summed in the same order.
template <size_t Count, int Width = 1>
INLINE Vec sums(const Vec* x) {
  if constexpr (Width == kLanes) {
    return x[0];
  } else {
    constexpr size_t half = (Count + 1) / 2;
    Vec pairs[half];
    EACH(i, half, {
      Vec second = x[2 * i + 1 < Count ? 2 * i + 1 : 2 * i];
      pairs[i] = merge<Width, 0>(x[2 * i], second) + merge<Width, 1>(x[2 * i], second);
    });
    return sums<half, 2 * Width>(pairs);
  }
}

// eˣ = 2ⁿ·eʳ with |r| ≤ ln 2 / 2, and eʳ by its Taylor series, whose first dropped term is under 6e-9.
// It is exactly 1 at 0 and exactly 0 below −87, stops growing at 88, and keeps a NaN.
INLINE Vec exp(Vec x) {
  Vec clamped = min(splat(88), x);
  Vec shifted = mulAdd(clamped, splat(kLog2E), splat(kRounder)), n = shifted - kRounder;
  Vec r = mulAdd(n, splat(2.12194440e-4f), mulAdd(n, splat(-0.693359375f), clamped));
  constexpr float terms[] = {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 1.f / 2, 1, 1};
  Vec series = splat(1.f / 5040);
  UNROLL for (float term : terms) series = mulAdd(series, r, splat(term));
  return select(x < -87.f, Vec{}, series * (Vec)(((Words)shifted + 127) << 23));
}

// 2ˣ for x ≤ 0, in two thirds of the instructions: 2ⁿ·2ʳ with |r| ≤ ½, and a minimax polynomial within 2e-7 of 2ʳ.
// It is exactly 1 at 0 and exactly 0 from −127 down, and keeps a NaN.
INLINE Vec powerOfTwo(Vec x) {
  constexpr float biased = kRounder + 127;
  Vec clamped = max(splat(-127), x), shifted = clamped + biased, r = clamped - (shifted - biased);
  constexpr float terms[] = {0.00967151753f, 0.0555073377f, 0.24022242f, 0.693146978f, 1};
  Vec series = splat(0.00132647352f);
  UNROLL for (float term : terms) series = mulAdd(series, r, splat(term));
  return series * (Vec)((Words)shifted << 23);
}

}  // namespace
}  // namespace moeshift
