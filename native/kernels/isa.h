// All that differs between instruction sets. The rest is written in the vector extensions of GCC and Clang.
#pragma once
#include <cstddef>
#include <cstdint>
#include <cstring>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace moeshift {
namespace {

#if defined(__AVX512F__)
constexpr size_t kLanes = 16, kRegisters = 32;
#elif defined(__AVX2__)
constexpr size_t kLanes = 8, kRegisters = 16;
#elif defined(__aarch64__)
constexpr size_t kLanes = 4, kRegisters = 32;
#else
constexpr size_t kLanes = 4, kRegisters = 16;
#endif

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Words __attribute__((vector_size(4 * kLanes)));
typedef uint16_t Halves __attribute__((vector_size(2 * kLanes)));

// Multiply-adds are fused by hand and never by the compiler, so that every tile shape rounds alike.
#if defined(__AVX512F__)
INLINE Vec mulAdd(Vec a, Vec b, Vec c) { return _mm512_fmadd_ps(a, b, c); }
INLINE Vec fromF16(Halves x) { return _mm512_cvtph_ps((__m256i)x); }
INLINE Words extend(Halves x) { return (Words)_mm512_cvtepu16_epi32((__m256i)x); }
INLINE bool any(Ints mask) { return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask); }
#elif defined(__AVX2__)
INLINE Vec mulAdd(Vec a, Vec b, Vec c) { return _mm256_fmadd_ps(a, b, c); }
INLINE Vec fromF16(Halves x) { return _mm256_cvtph_ps((__m128i)x); }
INLINE Words extend(Halves x) { return (Words)_mm256_cvtepu16_epi32((__m128i)x); }
INLINE bool any(Ints mask) { return _mm256_movemask_ps((Vec)mask); }
#else
INLINE Words extend(Halves x) { return __builtin_convertvector(x, Words); }
INLINE bool any(Ints mask) { return mask[0] | mask[1] | mask[2] | mask[3]; }
#if defined(__aarch64__)
INLINE Vec mulAdd(Vec a, Vec b, Vec c) { return vfmaq_f32(c, a, b); }
INLINE Vec fromF16(Halves x) { return vcvt_f32_f16((float16x4_t)x); }
#else
INLINE Vec mulAdd(Vec a, Vec b, Vec c) { return a * b + c; }
INLINE Vec fromF16(Halves x) {
  Words bits = extend(x), magnitude = (bits & 0x7fff) << 13;
  Words special = (Words)((bits & 0x7c00) == 0x7c00) & 0x7f800000;
  return (Vec)((Words)((Vec)magnitude * 0x1p112f) | special | (bits & 0x8000) << 16);
}
#endif
#endif

// sum += a · b, in place. A full tile takes every register, and compilers spill sums unless told this exactly.
INLINE void addProduct(Vec& sum, Vec a, Vec b) {
#if defined(__AVX2__)
  asm volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#else
  sum = mulAdd(a, b, sum);
#endif
}

// The same with b read by the multiply-add itself, which saves an instruction and costs a load for each use.
INLINE void addProduct(Vec& sum, Vec a, const Vec* b) {
#if defined(__AVX2__)
  asm volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "m"(*b));
#else
  addProduct(sum, a, *b);
#endif
}

// sum += *scalar · b, which AVX-512 broadcasts within the same instruction.
INLINE void addScaled(Vec& sum, const float* scalar, Vec b) {
#if defined(__AVX512F__)
  asm volatile("vfmadd231ps %2%{1to16%}, %1, %0" : "+v"(sum) : "v"(b), "m"(*scalar));
#else
  addProduct(sum, *scalar - Vec{}, b);
#endif
}

// A core that runs two threads issues fewer instructions than it could multiply, and loads are as scarce. A tile
// balances the two by leaving every second operand for its multiply-adds to read.
constexpr bool isReadInPlace(size_t operand) { return kLanes == 16 && operand % 2 == 1; }

// Hides where a value came from, so that the compiler keeps it rather than loads it again.
INLINE Vec held(Vec x) {
#if defined(__AVX2__)
  asm("" : "+v"(x));
#endif
  return x;
}

// Hides an address, so that the compiler loads from it again rather than keeps what it has read.
template <class T>
INLINE void forget(const T*& address) { asm volatile("" : "+r"(address)); }

}  // namespace
}  // namespace moeshift
