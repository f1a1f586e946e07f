// What the addon and the kernels share. The types mirror src/kernels/kernels.ts, which documents each kernel.
// Kernels trust their arguments: the addon has checked them.
#pragma once
#include <cstddef>
#include <cstdint>

namespace moeshift {

enum class DType { f32, bf16, f16, i8 };

static inline size_t bytesOf(DType dtype) { return dtype == DType::f32 ? 4 : dtype == DType::i8 ? 1 : 2; }

struct Matrix {
  DType dtype;
  char* data;
  size_t rows, cols, stride;
  float* scales;
};

struct Rows {
  float* data;
  size_t rows, cols, stride;
};

struct Block {
  Matrix gate, up, down;
};

struct Mixture {
  const Block* experts;
  size_t count, perToken;
  const int32_t* ids;
  const float* weights;
};

struct Expert : Block {
  size_t count;
  const int32_t* rows;
  const float* weights;
};

struct Pages {
  DType dtype;
  char* data;
  size_t heads, width, pageSize, pageStride, headStride, slotStride;
};

struct Segment {
  size_t firstRow, queryCount, keyCount;
  const int32_t* pages;
  const int32_t* keyPositions;  // may be null
};

struct Attention {
  Rows queries, out;
  Rows logSumExp;  // its data may be null
  const int32_t* positions;
  Pages keys, values;
  float scale;
  int32_t window;
};

struct Distribution {
  const float* logits;
  size_t count;
  double shift, temperature;
  float floor;
};

// These are the BackwardKernels of src/kernels/kernels.ts.
struct AttentionGradient {
  Rows queries, keys, values, out, logSumExp, dOut, dQueries, dKeys, dValues;
  size_t headWidth;
  float scale;
};

struct BackwardKernels {
  void (*addProduct)(const Rows& a, bool transposed, const Rows& b, const Rows& out);
  void (*dotRows)(const Rows& a, const Rows& b, float* out);
  void (*scaleRows)(const Rows& x, const float* scales);
  void (*softmaxRows)(const Rows& x, float temperature);
  void (*swiglu)(const Rows& gates, const Rows& ups, const Rows& out);
  void (*swigluBackward)(const Rows& gates, const Rows& ups, const Rows& dOut);
  void (*rmsNormBackward)(const Rows& x, const float* weight, size_t width, float epsilon, const Rows& d, float* dWeight);
  void (*attentionBackward)(const AttentionGradient& call);
  void (*foldMoments)(const float* gradient, size_t count, float firstGain, float secondGain, float* first, float* second);
  void (*adamStep)(const float* first, const float* second, size_t count, float stepSize, float epsilon, float keep,
                   float* weights);
};

struct Kernels {
  void (*matmul)(const Rows& x, const Matrix& weight, const Rows& out, bool accumulate);
  void (*feedForward)(const Rows& x, const Expert* experts, size_t count, const Rows& out);
  void (*mixture)(const Rows& x, const Mixture& mixture, const Rows& out);
  void (*route)(const Rows& logits, size_t topK, bool normalize, int32_t* ids, float* weights);
  void (*rmsNorm)(const Rows& x, const Matrix& weight, float epsilon, const Rows& out);
  void (*rotary)(const Rows& x, size_t headWidth, const int32_t* positions, const float* inverseFrequencies,
                 size_t half, float scale);
  void (*writePages)(const Rows& x, const int32_t* slots, const Pages& pages);
  void (*attention)(const Attention& call, const Segment& segment);
  void (*mergeAttention)(const Rows& part, const Rows& partSums, const Rows& total, const Rows& totalSums);
  void (*gather)(const Matrix& table, const int32_t* ids, const Rows& out);
  void (*add)(const Matrix& x, const Rows& out);
  void (*clear)(const Rows& out);
  void (*scatterAdd)(const Rows& x, const int32_t* rows, const Rows& out);
  void (*copy)(const Matrix& source, const Matrix& target);
  double (*logSumExp)(const Distribution& distribution);
  void (*largest)(const float* logits, size_t count, int32_t* ids, size_t wanted);
  float (*nucleus)(const Distribution& distribution, double mass);
  size_t (*gumbelMax)(const Distribution& distribution, uint32_t key0, uint32_t key1);
  // For measuring memory bandwidth.
  float (*scan)(const float* data, size_t count, size_t streams);
  BackwardKernels backward;
};

// kernels.cc is compiled once for each.
extern const Kernels portable, avx2, avx512;

// Buffers that are in use at the same time have different slots.
enum class Slot { packed, inner, row, work, queue, count };

// Working memory of the calling thread, aligned to a cache line and kept between calls. Throws std::bad_alloc.
void* scratchBytes(Slot slot, size_t bytes);

}  // namespace moeshift
