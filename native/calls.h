// One function per kernel: it reads what src/tensor/native.ts passes, and checks that the sizes agree before
// anything is written.
#pragma once
#include "arguments.h"

namespace moeshift::calls {

constexpr int64_t kPositionEnd = INT32_MAX;

inline void matmul(Arguments& args) {
  Rows x = args.rows("x");
  Matrix weight = args.matrix("weight");
  requireShape("weight", weight, weight.rows, x.cols);
  Rows out = args.rows("out", Access::write, x.rows, weight.rows);
  args.kernels().matmul(x, weight, out, args.number("accumulate"));
}

inline void feedForward(Arguments& args) {
  Rows x = args.rows("x"), out = args.rows("out", Access::write);
  std::vector<Expert> experts;
  while (!args.done()) {
    Matrix gate = args.matrix("gate"), up = args.matrix("up"), down = args.matrix("down");
    requireShape("gate", gate, gate.rows, x.cols);
    requireShape("up", up, gate.rows, x.cols);
    requireShape("down", down, out.cols, gate.rows);
    Array<int32_t> rows = args.ints("rows");
    Arguments::within("rows", rows, rows.length, 0, x.rows < out.rows ? x.rows : out.rows);
    experts.push_back({gate, up, down, rows.length, rows.data, args.floats("weights", rows.length).data});
  }
  for (const Expert& expert : experts) args.kernels().feedForward(x, expert, out);
}

inline void route(Arguments& args) {
  Rows logits = args.rows("logits");
  size_t topK = args.size("topK", 0, logits.cols);
  bool normalize = args.number("normalize");
  int32_t* ids = args.ints("ids", logits.rows * topK).data;
  args.kernels().route(logits, topK, normalize, ids, args.floats("weights", logits.rows * topK).data);
}

inline void requireHeads(const char* name, size_t cols, size_t width) {
  require(width > 0 && cols % width == 0, "the %zu columns of %s do not split by %zu", cols, name, width);
}

inline void rmsNorm(Arguments& args) {
  Rows x = args.rows("x");
  Matrix weight = args.matrix("weight");
  requireShape("weight", weight, 1, weight.cols);
  if (x.cols > 0) requireHeads("x", x.cols, weight.cols);
  float epsilon = args.number("epsilon");
  args.kernels().rmsNorm(x, weight, epsilon, args.rows("out", Access::write, x.rows, x.cols));
}

inline void rotary(Arguments& args) {
  Rows x = args.rows("x", Access::write);
  size_t headWidth = args.size("headWidth");
  requireHeads("x", x.cols, headWidth);
  const int32_t* positions = args.ints("positions", x.rows).data;
  Array<float> frequencies = args.floats("inverseFrequencies");
  require(2 * frequencies.length <= headWidth, "%zu frequencies do not fit a head of %zu", frequencies.length,
          headWidth);
  args.kernels().rotary(x, headWidth, positions, frequencies.data, frequencies.length, args.number("scale"));
}

inline void writePages(Arguments& args) {
  size_t pageCount;
  Pages pages = args.pages("pages", pageCount);
  Rows x = args.rows("x");
  requireShape("x", x, x.rows, pages.heads * pages.width);
  args.kernels().writePages(x, args.indexes("slots", x.rows, 0, pageCount * pages.pageSize), pages);
}

inline void attention(Arguments& args) {
  size_t keyPages, valuePages;
  Pages keys = args.pages("keys", keyPages), values = args.pages("values", valuePages);
  require(keys.heads == values.heads && keys.pageSize == values.pageSize,
          "keys have %zu heads and %zu slots a page, but values have %zu and %zu", keys.heads, keys.pageSize,
          values.heads, values.pageSize);
  Rows queries = args.rows("queries");
  requireHeads("queries", queries.cols, keys.heads * keys.width);
  size_t heads = queries.cols / keys.width;
  Rows out = args.rows("out", Access::write, queries.rows, heads * values.width);
  Rows sums = args.absent() ? Rows{} : args.rows("logSumExp", Access::write, queries.rows, heads);
  const int32_t* positions = args.indexes("positions", queries.rows, 0, kPositionEnd);
  float scale = args.number("scale");
  Attention call = {queries, out, sums, positions, keys, values, scale, int32_t(args.size("window", 1))};

  std::vector<Segment> segments;
  size_t row = 0;
  while (!args.done()) {
    size_t queryCount = args.size("queryCount"), keyCount = args.size("keyCount");
    size_t pageCount = (keyCount + keys.pageSize - 1) / keys.pageSize;
    const int32_t* pages = args.indexes("pages", pageCount, 0, keyPages < valuePages ? keyPages : valuePages);
    const int32_t* keyPositions = args.absent() ? nullptr : args.indexes("keyPositions", keyCount, 0, kPositionEnd);
    segments.push_back({row, queryCount, keyCount, pages, keyPositions});
    row += queryCount;
  }
  require(row == queries.rows, "the segments have %zu queries but the batch has %zu", row, queries.rows);
  for (const Segment& segment : segments) args.kernels().attention(call, segment);
}

inline void mergeAttention(Arguments& args) {
  Rows part = args.rows("part.out"), partSums = args.rows("part.logSumExp");
  requireShape("part.logSumExp", partSums, part.rows, partSums.cols);
  Rows total = args.rows("total.out", Access::write, part.rows, part.cols);
  Rows totalSums = args.rows("total.logSumExp", Access::write, part.rows, partSums.cols);
  if (part.cols == 0 && partSums.cols == 0) return;
  requireHeads("part.out", part.cols, partSums.cols);
  args.kernels().mergeAttention(part, partSums, total, totalSums);
}

inline void gather(Arguments& args) {
  Matrix table = args.matrix("table");
  Rows out = args.rows("out", Access::write);
  requireShape("out", out, out.rows, table.cols);
  args.kernels().gather(table, args.indexes("ids", out.rows, -1, table.rows), out);
}

inline void add(Arguments& args) {
  Matrix x = args.matrix("x");
  args.kernels().add(x, args.rows("out", Access::write, x.rows, x.cols));
}

inline void scatterAdd(Arguments& args) {
  Rows x = args.rows("x"), out = args.rows("out", Access::write);
  requireShape("out", out, out.rows, x.cols);
  args.kernels().scatterAdd(x, args.indexes("rows", x.rows, 0, out.rows), out);
}

inline void copy(Arguments& args) {
  Matrix source = args.matrix("source"), target = args.matrix("target", Access::write);
  requireShape("target", target, source.rows, source.cols);
  args.kernels().copy(source, target);
}

inline Distribution distribution(Arguments& args) {
  Array<float> logits = args.floats("logits");
  return {logits.data, logits.length, args.number("shift"), args.number("temperature"), float(args.number("floor"))};
}

inline double logSumExp(Arguments& args) { return args.kernels().logSumExp(distribution(args)); }

inline void largest(Arguments& args) {
  Array<int32_t> ids = args.ints("ids");
  Array<float> logits = args.floats("logits", ids.length);
  args.kernels().largest(logits.data, logits.length, ids.data, ids.length);
}

inline double nucleus(Arguments& args) {
  Distribution from = distribution(args);
  return args.kernels().nucleus(from, args.number("mass"));
}

inline double gumbelMax(Arguments& args) {
  Distribution from = distribution(args);
  uint32_t key0 = args.size("key", 0, UINT32_MAX), key1 = args.size("key", 0, UINT32_MAX);
  return args.kernels().gumbelMax(from, key0, key1);
}

inline double scan(Arguments& args) {
  Array<float> data = args.floats("data");
  return args.kernels().scan(data.data, data.length, args.size("streams", 1));
}

}  // namespace moeshift::calls
