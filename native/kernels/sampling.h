// Passes over one row of logits.
#pragma once
#include <algorithm>

#include "simd.h"

namespace moeshift {
namespace {

// Lanes past the end hold −∞.
INLINE Vec loadLogits(const float* from, size_t lanes) {
  return lanes == kLanes ? load(from) : select(laneIndexes() < int32_t(lanes), load(from, lanes), splat(-kInfinity));
}

// (x − shift) / temperature, or −∞ below the floor.
struct Scaler {
  float shift, inverse, floor;

  explicit Scaler(const Distribution& d) : shift(d.shift), inverse(1 / d.temperature), floor(d.floor) {}
  INLINE Vec operator()(Vec x) const { return select(x < floor, splat(-kInfinity), (x - shift) * inverse); }
};

double logSumExp(const Distribution& d) {
  constexpr size_t run = 32 * kLanes;  // short enough for float32 sums
  Scaler scale(d);
  double total = 0;
  for (size_t start = 0; start < d.count; start += run) {
    Vec totals{};
    eachVector(least(run, d.count - start),
               [&](size_t i, size_t lanes) { totals += exp(scale(loadLogits(d.logits + start + i, lanes))); });
    total += sum(totals);
  }
  return __builtin_log(total);
}

struct Candidate {
  float logit;
  int32_t id;

  bool operator<(const Candidate& other) const {
    return logit > other.logit || (logit == other.logit && id < other.id);
  }
};

void largest(const float* logits, size_t count, int32_t* ids, size_t wanted) {
  if (wanted == 0) return;
  // The heap's root is the worst of the best so far. A NaN ranks as −∞.
  Candidate* heap = scratch<Candidate>(Slot::work, wanted);
  for (size_t i = 0; i < wanted; i++) heap[i] = {logits[i] == logits[i] ? logits[i] : -kInfinity, int32_t(i)};
  std::make_heap(heap, heap + wanted);
  eachVector(count - wanted, [=](size_t i, size_t lanes) {
    if (!any(loadLogits(logits + wanted + i, lanes) > heap->logit)) return;
    for (size_t id = wanted + i; id < wanted + i + lanes; id++) {
      if (!(logits[id] > heap->logit)) continue;
      std::pop_heap(heap, heap + wanted);
      heap[wanted - 1] = {logits[id], int32_t(id)};
      std::push_heap(heap, heap + wanted);
    }
  });
  std::sort_heap(heap, heap + wanted);
  for (size_t i = 0; i < wanted; i++) ids[i] = heap[i].id;
}

struct Weighted {
  float logit, mass;
};

// Quickselect for the greatest logit that, with those above it, holds `missing`.
float selectByMass(Weighted* begin, Weighted* end, double missing, float otherwise) {
  while (begin < end) {
    float pivot = begin[(end - begin) / 2].logit;
    Weighted* equal = std::partition(begin, end, [=](Weighted w) { return w.logit > pivot; });
    Weighted* below = std::partition(equal, end, [=](Weighted w) { return w.logit == pivot; });
    double above = 0, tied = 0;
    for (Weighted* w = begin; w < below; w++) (w < equal ? above : tied) += w->mass;
    otherwise = pivot;
    if (above >= missing) end = equal;
    else if (above + tied >= missing) break;
    else missing -= above + tied, begin = below;
  }
  return otherwise;
}

// A histogram of mass by distance from the peak finds the bin that the cut falls in; only that bin is searched.
float nucleus(const Distribution& d, double mass) {
  constexpr int bins = 1024, binsPerUnit = 32;
  Scaler scale(d);
  auto binOf = [](Vec scaled) {
    return __builtin_convertvector(min(max(scaled * float(-binsPerUnit), Vec{}), splat(bins - 1)), Ints);
  };
  double histogram[bins] = {}, total = 0;
  eachVector(d.count, [&](size_t i, size_t lanes) {
    Vec scaled = scale(loadLogits(d.logits + i, lanes));
    if (!any(scaled > -kInfinity)) return;
    Vec masses = exp(scaled);
    Ints bin = binOf(scaled);
    UNROLL for (size_t lane = 0; lane < kLanes; lane++) histogram[bin[lane]] += masses[lane];
  });
  for (double inBin : histogram) total += inBin;

  double missing = mass * total;
  int cut = 0;
  while (cut < bins - 1 && (histogram[cut] < missing || histogram[cut] == 0)) missing -= histogram[cut++];
  Weighted *members = scratch<Weighted>(Slot::work, d.count), *end = members;
  eachVector(d.count, [&](size_t i, size_t lanes) {
    Vec logits = loadLogits(d.logits + i, lanes), scaled = scale(logits);
    Ints inside = (binOf(scaled) == cut) & (scaled > -kInfinity);
    if (!any(inside)) return;
    Vec masses = exp(scaled);
    for (size_t lane = 0; lane < lanes; lane++) {
      if (inside[lane]) *end++ = {logits[lane], masses[lane]};
    }
  });
  return selectByMass(members, end, missing, d.floor);
}

// The noise is that of src/kernels/noise.ts.
INLINE Words mix(Words x) {
  x = (x ^ x >> 16) * 0x85ebca6bu;
  x = (x ^ x >> 13) * 0xc2b2ae35u;
  return x ^ x >> 16;
}

size_t gumbelMax(const Distribution& d, uint32_t key0, uint32_t key1) {
  Scaler scale(d);
  double best = -kInfinity;
  float bar = -kInfinity;
  size_t winner = 0;
  eachVector(d.count, [&](size_t i, size_t lanes) {
    Words bits = mix(mix(((Words)laneIndexes() + uint32_t(i)) ^ key0) + key1);
    // The noise is at most −ln(bits / 2³²), and a float's bits, read as an integer, bound its logarithm from below.
    // So only a few tokens can beat the best so far, and those are scored in double precision, as in TypeScript.
    Vec log2Bits = toFloats((Ints)toFloats((Ints)(bits >> 1))) * 0x1p-23f - 126;
    Ints hopeful = scale(loadLogits(d.logits + i, lanes)) + (32.01f - log2Bits) * 0.6931472f > bar;
    if (!any(hopeful)) return;
    for (size_t lane = 0; lane < lanes; lane++) {
      if (!hopeful[lane]) continue;
      double noise = -__builtin_log(-__builtin_log1p(-(bits[lane] + 0.5) * 0x1p-32));
      double score = (d.logits[i + lane] - d.shift) / d.temperature + noise;
      if (score > best) bar = best = score, winner = i + lane;
    }
  });
  return winner;
}

}  // namespace
}  // namespace moeshift
