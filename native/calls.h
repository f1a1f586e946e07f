// One function per kernel: it reads what src/kernels/native.ts passes, and checks that the sizes agree before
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
  bool accumulate = args.number("accumulate");
  args.perform([=](const Kernels& k) { k.matmul(x, weight, out, accumulate); });
}

inline Block block(Arguments& args) {
  Matrix gate = args.matrix("gate"), up = args.matrix("up"), down = args.matrix("down");
  requireShape("up", up, gate.rows, gate.cols);
  requireShape("down", down, down.rows, gate.rows);
  return {gate, up, down};
}

inline void requireFit(const Block& block, size_t inputs, size_t outputs) {
  requireShape("gate", block.gate, block.gate.rows, inputs);
  requireShape("down", block.down, outputs, block.gate.rows);
}

inline void feedForward(Arguments& args) {
  Rows x = args.rows("x"), out = args.rows("out", Access::write);
  std::vector<Expert> experts;
  while (!args.done()) {
    Block weights = block(args);
    requireFit(weights, x.cols, out.cols);
    Array<int32_t> rows = args.ints("rows");
    args.within("rows", rows, rows.length, 0, x.rows < out.rows ? x.rows : out.rows);
    experts.push_back({weights, rows.length, rows.data, args.floats("weights", rows.length).data});
  }
  args.perform([=](const Kernels& k) { k.feedForward(x, experts.data(), experts.size(), out); });
}

// Blocks with the same inputs and outputs. JavaScript keeps their arrays for as long as it keeps the handle.
inline napi_value bank(Arguments& args) {
  std::vector<Block> blocks;
  while (!args.done()) {
    blocks.push_back(block(args));
    requireFit(blocks.back(), blocks[0].gate.cols, blocks[0].down.rows);
  }
  return args.wrap(std::move(blocks));
}

inline void mixture(Arguments& args) {
  Rows x = args.rows("x"), out = args.rows("out", Access::write);
  requireShape("out", out, x.rows, out.cols);
  const std::vector<Block>& blocks = *args.unwrap<std::vector<Block>>("experts");
  if (!blocks.empty()) requireFit(blocks[0], x.cols, out.cols);
  size_t perToken = args.size("perToken"), choices = x.rows * perToken;
  const int32_t* ids = args.indexes("ids", choices, 0, blocks.size());
  Mixture call = {blocks.data(), blocks.size(), perToken, ids, args.floats("weights", choices).data};
  args.perform([=](const Kernels& k) { k.mixture(x, call, out); });
}

inline void route(Arguments& args) {
  Rows logits = args.rows("logits");
  size_t topK = args.size("topK", 0, logits.cols);
  bool normalize = args.number("normalize");
  int32_t* ids = args.ints("ids", logits.rows * topK).data;
  float* weights = args.floats("weights", logits.rows * topK).data;
  args.perform([=](const Kernels& k) { k.route(logits, topK, normalize, ids, weights); });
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
  Rows out = args.rows("out", Access::write, x.rows, x.cols);
  args.perform([=](const Kernels& k) { k.rmsNorm(x, weight, epsilon, out); });
}

inline void rotary(Arguments& args) {
  Rows x = args.rows("x", Access::write);
  size_t headWidth = args.size("headWidth");
  requireHeads("x", x.cols, headWidth);
  const int32_t* positions = args.ints("positions", x.rows).data;
  Array<float> frequencies = args.floats("inverseFrequencies");
  require(2 * frequencies.length <= headWidth, "%zu frequencies do not fit a head of %zu", frequencies.length,
          headWidth);
  float scale = args.number("scale");
  args.perform([=](const Kernels& k) { k.rotary(x, headWidth, positions, frequencies.data, frequencies.length, scale); });
}

inline void writePages(Arguments& args) {
  size_t pageCount;
  Pages pages = args.pages("pages", pageCount);
  Rows x = args.rows("x");
  requireShape("x", x, x.rows, pages.heads * pages.width);
  const int32_t* slots = args.indexes("slots", x.rows, 0, pageCount * pages.pageSize);
  args.perform([=](const Kernels& k) { k.writePages(x, slots, pages); });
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
  args.perform([=](const Kernels& k) {
    for (const Segment& segment : segments) k.attention(call, segment);
  });
}

inline void mergeAttention(Arguments& args) {
  Rows part = args.rows("part.out"), partSums = args.rows("part.logSumExp");
  requireShape("part.logSumExp", partSums, part.rows, partSums.cols);
  Rows total = args.rows("total.out", Access::write, part.rows, part.cols);
  Rows totalSums = args.rows("total.logSumExp", Access::write, part.rows, partSums.cols);
  if (part.cols == 0 && partSums.cols == 0) return;
  requireHeads("part.out", part.cols, partSums.cols);
  args.perform([=](const Kernels& k) { k.mergeAttention(part, partSums, total, totalSums); });
}

inline void gather(Arguments& args) {
  Matrix table = args.matrix("table");
  Rows out = args.rows("out", Access::write);
  requireShape("out", out, out.rows, table.cols);
  const int32_t* ids = args.indexes("ids", out.rows, -1, table.rows);
  args.perform([=](const Kernels& k) { k.gather(table, ids, out); });
}

inline void add(Arguments& args) {
  Matrix x = args.matrix("x");
  Rows out = args.rows("out", Access::write, x.rows, x.cols);
  args.perform([=](const Kernels& k) { k.add(x, out); });
}

inline void clear(Arguments& args) {
  Rows out = args.rows("out", Access::write);
  args.perform([=](const Kernels& k) { k.clear(out); });
}

inline void scatterAdd(Arguments& args) {
  Rows x = args.rows("x"), out = args.rows("out", Access::write);
  requireShape("out", out, out.rows, x.cols);
  const int32_t* rows = args.indexes("rows", x.rows, 0, out.rows);
  args.perform([=](const Kernels& k) { k.scatterAdd(x, rows, out); });
}

inline void copy(Arguments& args) {
  Matrix source = args.matrix("source"), target = args.matrix("target", Access::write);
  requireShape("target", target, source.rows, source.cols);
  args.perform([=](const Kernels& k) { k.copy(source, target); });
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

inline napi_value program(Arguments& args) { return args.wrap(Program()); }

inline void record(Arguments& args) { Program::recording = args.absent() ? nullptr : args.unwrap<Program>("program"); }

inline void play(Arguments& args) { args.unwrap<Program>("program")->play(); }

}  // namespace moeshift::calls
