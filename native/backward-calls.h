// As calls.h, for what src/kernels/native.ts passes.
#pragma once
#include "calls.h"

namespace moeshift::calls {

inline void addProduct(Arguments& args) {
  Rows a = args.rows("a");
  bool transposed = args.number("transposed");
  Rows b = args.rows("b");
  requireShape("b", b, transposed ? a.rows : a.cols, b.cols);
  Rows out = args.rows("out", Access::write, transposed ? a.cols : a.rows, b.cols);
  args.kernels().backward.addProduct(a, transposed, b, out);
}

inline void dotRows(Arguments& args) {
  Rows a = args.rows("a"), b = args.rows("b", Access::read, a.rows, a.cols);
  args.kernels().backward.dotRows(a, b, args.floats("out", a.rows).data);
}

inline void scaleRows(Arguments& args) {
  Rows x = args.rows("x", Access::write);
  args.kernels().backward.scaleRows(x, args.floats("scales", x.rows).data);
}

inline void softmaxRows(Arguments& args) {
  Rows x = args.rows("x", Access::write);
  args.kernels().backward.softmaxRows(x, args.number("temperature"));
}

inline void swiglu(Arguments& args) {
  Rows gates = args.rows("gates"), ups = args.rows("ups", Access::read, gates.rows, gates.cols);
  args.kernels().backward.swiglu(gates, ups, args.rows("out", Access::write, gates.rows, gates.cols));
}

inline void swigluBackward(Arguments& args) {
  Rows gates = args.rows("gates", Access::write), ups = args.rows("ups", Access::write, gates.rows, gates.cols);
  args.kernels().backward.swigluBackward(gates, ups, args.rows("dOut", Access::read, gates.rows, gates.cols));
}

inline void rmsNormBackward(Arguments& args) {
  Rows x = args.rows("x");
  Array<float> weight = args.floats("weight");
  requireHeads("x", x.cols, weight.length);
  float epsilon = args.number("epsilon");
  Rows d = args.rows("d", Access::write, x.rows, x.cols);
  float* dWeight = args.floats("dWeight", weight.length).data;
  args.kernels().backward.rmsNormBackward(x, weight.data, weight.length, epsilon, d, dWeight);
}

inline void attentionBackward(Arguments& args) {
  AttentionGradient call;
  call.headWidth = args.size("headWidth", 1);
  call.scale = args.number("scale");
  call.queries = args.rows("queries");
  call.keys = args.rows("keys");
  size_t tokens = call.queries.rows, wide = call.queries.cols, narrow = call.keys.cols;
  requireShape("keys", call.keys, tokens, narrow);
  requireHeads("keys", narrow, call.headWidth);
  requireHeads("queries", wide, narrow);
  call.values = args.rows("values", Access::read, tokens, narrow);
  call.out = args.rows("out", Access::read, tokens, wide);
  call.logSumExp = args.rows("logSumExp", Access::read, tokens, wide / call.headWidth);
  call.dOut = args.rows("dOut", Access::read, tokens, wide);
  call.dQueries = args.rows("dQueries", Access::write, tokens, wide);
  call.dKeys = args.rows("dKeys", Access::write, tokens, narrow);
  call.dValues = args.rows("dValues", Access::write, tokens, narrow);
  args.kernels().backward.attentionBackward(call);
}

inline void foldMoments(Arguments& args) {
  Array<float> gradient = args.floats("gradient");
  float firstGain = args.number("firstGain"), secondGain = args.number("secondGain");
  float *first = args.floats("first", gradient.length).data, *second = args.floats("second", gradient.length).data;
  args.kernels().backward.foldMoments(gradient.data, gradient.length, firstGain, secondGain, first, second);
}

inline void adamStep(Arguments& args) {
  Array<float> weights = args.floats("weights");
  float *first = args.floats("first", weights.length).data, *second = args.floats("second", weights.length).data;
  float stepSize = args.number("stepSize"), epsilon = args.number("epsilon"), keep = args.number("keep");
  args.kernels().backward.adamStep(first, second, weights.length, stepSize, epsilon, keep, weights.data);
}

}  // namespace moeshift::calls
