// One set of kernels, named by KERNELS and built for the instructions that the compiler's flags allow.
// Everything else here has internal linkage, so that the linker cannot mix the sets.
#include "kernels/attention.h"
#include "kernels/backward.h"
#include "kernels/experts.h"
#include "kernels/layers.h"
#include "kernels/matmul.h"
#include "kernels/rows.h"
#include "kernels/sampling.h"
#include "kernels/scan.h"

namespace moeshift {

const Kernels KERNELS = {
    matmul, feedForward, mixture, route,      rmsNorm, rotary,    writePages, attention, mergeAttention,
    gather, add,         clear,   scatterAdd, copy,    logSumExp, largest,    nucleus,   gumbelMax,      scan,
    {addProductOf, dotRows, scaleRows, softmaxRows, swiglu, swigluBackward, rmsNormBackward, attentionBackward,
     foldMoments, adamStep},
};

}  // namespace moeshift
