// Paged attention with a blocked online softmax. Each vector lane is one query head of one token, so a key or value
// is read once for all the heads of its group, is used where it lies, and the softmax needs no sum across lanes.
// Key blocks start at fixed indexes, so a query gets the same result in a prefill chunk as in a decode step.
#pragma once
#include "rows.h"

namespace moeshift {
namespace {

constexpr size_t kBlockKeys = 32;
constexpr size_t kPanelVectors = 3;
// Queries that share one pass over the keys; their state should fit L2.
constexpr size_t kPassVectors = 192 / kLanes;

INLINE char* headOf(const Pages& pages, size_t page, size_t slot, size_t head) {
  size_t element = page * pages.pageStride + head * pages.headStride + slot * pages.slotStride;
  return pages.data + element * bytesOf(pages.dtype);
}

void writePages(const Rows& x, const int32_t* slots, const Pages& pages) {
  for (size_t row = 0; row < x.rows; row++) {
    size_t page = slots[row] / pages.pageSize, slot = slots[row] % pages.pageSize;
    for (size_t head = 0; head < pages.heads; head++) {
      narrow(rowOf(x, row) + head * pages.width, pages.width, pages.dtype, headOf(pages, page, slot, head));
    }
  }
}

// The keys, or the values, of one block.
struct BlockRows {
  size_t width, rowBytes, prefetched;
  const float* rows[kBlockKeys];
  char* next[kBlockKeys];  // the following block as it is stored, for prefetching

  // Past the segment's end, its last row repeats.
  void locate(const Pages& pages, const Segment& segment, size_t head, size_t first) {
    width = pages.width, rowBytes = width * bytesOf(pages.dtype), prefetched = 0;
    first = least(first, segment.keyCount - 1);
    size_t page = first / pages.pageSize, slot = first % pages.pageSize;
    size_t slotBytes = pages.slotStride * bytesOf(pages.dtype), more = segment.keyCount - 1 - first;
    char* row = headOf(pages, segment.pages[page], slot, head);
    for (size_t i = 0; i < kBlockKeys; i++) {
      next[i] = row;
      if (i >= more) continue;
      if (++slot < pages.pageSize) row += slotBytes;
      else row = headOf(pages, segment.pages[++page], slot = 0, head);
    }
  }

  // Makes the located block the present one.
  void advance(DType dtype, float* widened) {
    for (size_t i = 0; i < kBlockKeys; i++) {
      rows[i] = dtype == DType::f32 ? reinterpret_cast<float*>(next[i]) : widened + i * width;
      if (dtype != DType::f32) widen(dtype, next[i], width, 1, widened + i * width);
    }
  }

  // Keeps the prefetch of the next block level with the work on this one.
  INLINE void prefetchNext(size_t upToRow) {
    for (; prefetched < upToRow; prefetched++) {
      prefetchRun(reinterpret_cast<uintptr_t>(next[prefetched]), rowBytes);
    }
  }
};

struct Span {
  int64_t low = INT32_MAX, high = INT32_MIN;

  void include(int64_t position) {
    low = position < low ? position : low;
    high = position > high ? position : high;
  }
};

INLINE bool seesAny(Span queries, Span keys, int32_t window) {
  return keys.low <= queries.high && keys.high > queries.low - window;
}

struct KeyBlock {
  BlockRows keys, values;
  size_t count;
  int32_t positions[kBlockKeys];
  Span span;
};

// Up to kPanelVectors × kLanes queries, and their running softmax.
struct Panel {
  size_t vectors;
  Vec* queries;  // [key width][vectors], scaled so that scores are exponents of 2
  Vec* out;      // [value width][vectors], not yet divided by `total`
  Vec peak[kPanelVectors], total[kPanelVectors];
  Ints positions[kPanelVectors];
  Span span;
};

template <size_t V>
constexpr size_t kTileHeight = V == 1 || kRegisters == 32 ? 8 : 4;

// totals += *scalar · x, for row `Row` of a tile.
template <size_t Row, size_t V>
INLINE void addMultiple(Vec (&totals)[V], const float* scalar, const Vec (&x)[V]) {
  if constexpr (V == 1 || isReadInPlace(Row)) {
    EACH(v, V, addScaled(totals[v], scalar, x[v]));
  } else {
    Vec factor = splat(*scalar);
    EACH(v, V, addProduct(totals[v], factor, x[v]));
  }
}

template <size_t V>
INLINE void score(const Panel& panel, KeyBlock& block, Vec (*scores)[V]) {
  constexpr size_t R = kTileHeight<V>, run = 8;
  BlockRows& keys = block.keys;
  const size_t width = keys.width;
  for (size_t first = 0; first < block.count; first += R) {
    keys.prefetchNext(first + R);
    Vec totals[R][V];
    const float* rows[R];
    EACH(r, R, rows[r] = keys.rows[first + r]; EACH(v, V, totals[r][v] = Vec{}));
    const Vec* from = panel.queries;
    auto take = [&](auto columns) __attribute__((always_inline)) {
      EACH(d, columns, {
        Vec queries[V];
        EACH(v, V, queries[v] = held(from[d * V + v]));
        EACH(r, R, addMultiple<r>(totals[r], rows[r] + d, queries));
      });
      from += columns * V;
      EACH(r, R, rows[r] += columns; forget(rows[r]));
    };
    size_t left = width;
    for (; left >= run; left -= run) take(std::integral_constant<size_t, run>());
    for (; left > 0; left--) take(std::integral_constant<size_t, 1>());
    EACH(r, R, EACH(v, V, scores[first + r][v] = totals[r][v]));
  }
}

// Turns scores into weights relative to the new peak. `decay` is what the earlier weights shrink by.
template <size_t V>
INLINE void soften(Panel& panel, const KeyBlock& block, int32_t window, Vec (*scores)[V], Vec* decay) {
  bool seesAll = block.span.high <= panel.span.low && block.span.low > panel.span.high - window;
  for (size_t i = 0; i < block.count && !seesAll; i++) {
    EACH(v, V, {
      Words age = (Words)panel.positions[v] - uint32_t(block.positions[i]);
      scores[i][v] = select(age < uint32_t(window), scores[i][v], splat(-kInfinity));
    });
  }
  Vec peak[V], shift[V], total[V];
  EACH(v, V, peak[v] = panel.peak[v], total[v] = Vec{});
  for (size_t i = 0, count = block.count; i < count; i++) EACH(v, V, peak[v] = max(peak[v], scores[i][v]));
  EACH(v, V, shift[v] = select(peak[v] == -kInfinity, Vec{}, peak[v]));
  for (size_t i = 0, count = block.count; i < count; i++) {
    EACH(v, V, total[v] += scores[i][v] = powerOfTwo(scores[i][v] - shift[v]));
  }
  EACH(v, V, {
    decay[v] = powerOfTwo(panel.peak[v] - shift[v]);
    panel.total[v] = mulAdd(panel.total[v], decay[v], total[v]);
    panel.peak[v] = peak[v];
  });
}

// Adds the block's weighted values to R columns of the output.
template <size_t V, size_t R>
INLINE void weigh(Panel& panel, KeyBlock& block, const Vec (*weights)[V], const Vec* decay, size_t column) {
  block.values.prefetchNext((column + R) * kBlockKeys / block.values.width);
  Vec* out = panel.out + column * V;
  Vec totals[R][V];
  EACH(r, R, EACH(v, V, totals[r][v] = out[r * V + v] * decay[v]));
  for (size_t i = 0, count = block.count; i < count; i++) {
    Vec weight[V];
    EACH(v, V, weight[v] = held(weights[i][v]));
    const float* values = block.values.rows[i] + column;
    forget(values);
    EACH(r, R, addMultiple<r>(totals[r], values + r, weight));
  }
  EACH(r, R, EACH(v, V, out[r * V + v] = totals[r][v]));
}

template <size_t V>
__attribute__((noinline)) void attendBlock(Panel& panel, KeyBlock& block, int32_t window) {
  constexpr size_t R = kTileHeight<V>;
  Vec scores[kBlockKeys][V], decay[V];
  score<V>(panel, block, scores);
  soften<V>(panel, block, window, scores, decay);
  size_t column = 0;
  if constexpr (V == 1 && kRegisters == 32) {
    for (; column + 2 * R <= block.values.width; column += 2 * R) weigh<V, 2 * R>(panel, block, scores, decay, column);
  }
  for (; column + R <= block.values.width; column += R) weigh<V, R>(panel, block, scores, decay, column);
  for (; column < block.values.width; column++) weigh<V, 1>(panel, block, scores, decay, column);
}

// Some of a segment's queries against one KV head. Queries are numbered by token, then by head within the group.
class Pass {
 public:
  Pass(const Attention& call, const Segment& segment, size_t kvHead, size_t first, size_t count)
      : call(call), segment(segment), kvHead(kvHead), first(first), count(count) {}

  void run() {
    size_t widths = call.keys.width + call.values.width, vectors = divideUp(count, kLanes);
    Vec* memory = scratch<Vec>(Slot::work, vectors * widths);
    for (size_t v = 0; v < vectors; v += kPanelVectors) {
      Panel& panel = panels[panelCount++] = Panel{};
      panel.vectors = least(kPanelVectors, vectors - v);
      panel.queries = memory + v * widths;
      panel.out = panel.queries + panel.vectors * call.keys.width;
      memset(panel.out, 0, panel.vectors * call.values.width * sizeof(Vec));
      for (Vec& peak : panel.peak) peak = splat(-kInfinity);
    }
    for (size_t query = 0; query < count; query += kLanes) readQueries(query);
    if (segment.keyCount > 0) attendKeys();
    for (size_t query = 0; query < count; query += kLanes) writeResults(query);
  }

 private:
  struct Place {
    Panel& panel;
    size_t lane, row, head;
  };

  Place placeOf(size_t query) {
    constexpr size_t size = kPanelVectors * kLanes;
    size_t index = first + query;
    return {panels[query / size], query % size, segment.firstRow + index / group, kvHead * group + index % group};
  }

  // Takes a vector's worth of queries, from `start` on.
  void readQueries(size_t start) {
    size_t taken = least(kLanes, count - start);
    float* rows[kLanes];
    for (size_t i = 0; i < taken; i++) {
      auto [panel, lane, row, head] = placeOf(start + i);
      rows[i] = rowOf(call.queries, row) + head * call.keys.width;
      panel.positions[lane / kLanes][i] = call.positions[row];
      panel.span.include(call.positions[row]);
      span.include(call.positions[row]);
    }
    Place place = placeOf(start);
    Vec* to = place.panel.queries + place.lane / kLanes;
    eachVector(call.keys.width, [&](size_t column, size_t lanes) {
      Vec square[kLanes] = {};
      for (size_t i = 0; i < taken; i++) square[i] = load(rows[i] + column, lanes) * (call.scale * kLog2E);
      transpose(square);
      for (size_t d = 0; d < lanes; d++) to[(column + d) * place.panel.vectors] = square[d];
    });
  }

  void attendKeys() {
    float* widened = scratch<float>(Slot::row, kBlockKeys * (call.keys.width + call.values.width));
    KeyBlock block = {};
    size_t located = SIZE_MAX;
    auto locate = [&](size_t key) {
      block.keys.locate(call.keys, segment, kvHead, key);
      block.values.locate(call.values, segment, kvHead, key);
      located = key;
    };
    for (size_t key = 0; key < segment.keyCount; key += kBlockKeys) {
      block.count = least(kBlockKeys, segment.keyCount - key);
      block.span = {};
      for (size_t i = 0; i < block.count; i++) {
        block.span.include(block.positions[i] = segment.keyPositions ? segment.keyPositions[key + i] : key + i);
      }
      if (!seesAny(span, block.span, call.window)) continue;
      if (located != key) locate(key);
      block.keys.advance(call.keys.dtype, widened);
      block.values.advance(call.values.dtype, widened + kBlockKeys * call.keys.width);
      locate(key + kBlockKeys);
      for (Panel* panel = panels; panel < panels + panelCount; panel++) {
        if (!seesAny(panel->span, block.span, call.window)) continue;
        auto attend = panel->vectors == 1 ? attendBlock<1> : panel->vectors == 2 ? attendBlock<2> : attendBlock<3>;
        attend(*panel, block, call.window);
      }
    }
  }

  void writeResults(size_t start) {
    size_t taken = least(kLanes, count - start);
    Place place = placeOf(start);
    Vec total = place.panel.total[place.lane / kLanes], peak = place.panel.peak[place.lane / kLanes];
    float* rows[kLanes];
    for (size_t i = 0; i < taken; i++) {
      auto [panel, lane, row, head] = placeOf(start + i);
      rows[i] = rowOf(call.out, row) + head * call.values.width;
      if (call.logSumExp.data) rowOf(call.logSumExp, row)[head] = peak[i] / kLog2E + __builtin_logf(total[i]);
    }
    const Vec* from = place.panel.out + place.lane / kLanes;
    Vec scale = select(total == 0, Vec{}, 1 / total);
    eachVector(call.values.width, [&](size_t column, size_t lanes) {
      Vec square[kLanes] = {};
      for (size_t d = 0; d < lanes; d++) square[d] = from[(column + d) * place.panel.vectors] * scale;
      transpose(square);
      for (size_t i = 0; i < taken; i++) store(rows[i] + column, square[i], lanes);
    });
  }

  const Attention& call;
  const Segment& segment;
  const size_t kvHead, first, count, group = call.queries.cols / call.keys.width / call.keys.heads;
  Panel panels[kPassVectors / kPanelVectors];
  size_t panelCount = 0;
  Span span;
};

void attention(const Attention& call, const Segment& whole) {
  Segment segment = whole;
  if (!segment.keyPositions) {
    Span seen;
    for (size_t i = 0; i < segment.queryCount; i++) seen.include(call.positions[segment.firstRow + i]);
    segment.keyCount = least(segment.keyCount, seen.high + 1);
  }
  size_t queries = segment.queryCount * (call.queries.cols / call.keys.width / call.keys.heads);
  for (size_t kvHead = 0; kvHead < call.keys.heads; kvHead++) {
    for (size_t first = 0; first < queries; first += kPassVectors * kLanes) {
      Pass(call, segment, kvHead, first, least(kPassVectors * kLanes, queries - first)).run();
    }
  }
}

void mergeAttention(const Rows& part, const Rows& partSums, const Rows& total, const Rows& totalSums) {
  size_t width = total.cols / totalSums.cols;
  for (size_t row = 0; row < total.rows; row++) {
    for (size_t head = 0; head < totalSums.cols; head++) {
      double theirs = rowOf(partSums, row)[head], ours = rowOf(totalSums, row)[head];
      if (theirs == -kInfinity) continue;
      double both = (ours > theirs ? ours : theirs) + __builtin_log1p(__builtin_exp(-__builtin_fabs(ours - theirs)));
      float* out = rowOf(total, row) + head * width;
      if (ours == -kInfinity) memset(out, 0, width * sizeof(float));
      blend(rowOf(part, row) + head * width, __builtin_exp(theirs - both), __builtin_exp(ours - both), width, out);
      rowOf(totalSums, row)[head] = both;
    }
  }
}

}  // namespace
}  // namespace moeshift
