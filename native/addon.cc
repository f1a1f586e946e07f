// The Node-API module, which src/kernels/native.ts describes. Its only state is per thread, so any number of workers
// may load it.
#include <sys/mman.h>

#include <cstdlib>
#include <new>
#include <type_traits>

#include "backward-calls.h"
#include "calls.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace moeshift {
namespace {

struct Buffer {
  void* data = nullptr;
  size_t bytes = 0;

  ~Buffer() { free(data); }
};

template <auto call>
napi_value callback(napi_env env, napi_callback_info info) {
  napi_value result = nullptr;
  try {
    Arguments args(env, info);
    using Result = decltype(call(args));
    if constexpr (std::is_void_v<Result>) call(args);
    else if constexpr (std::is_same_v<Result, napi_value>) result = call(args);
    else napi_create_double(env, call(args), &result);
  } catch (const BadArgument& error) {
    napi_throw_range_error(env, nullptr, error.message);
  } catch (const std::bad_alloc&) {
    napi_throw_range_error(env, nullptr, "there is not enough memory for a kernel's working space");
  }
  return result;
}

// Asks for huge pages, and returns the offset of the first cache line.
double prepareArena(Arguments& args) {
  uintptr_t start = reinterpret_cast<uintptr_t>(args.floats("first", 1).data);
  [[maybe_unused]] uintptr_t end = reinterpret_cast<uintptr_t>(args.floats("last", 1).data);
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t hugePage = 2 << 20;
  uintptr_t low = (start + hugePage - 1) & -hugePage, high = end & -hugePage;
  if (low < high) madvise(reinterpret_cast<void*>(low), high - low, MADV_HUGEPAGE);
#endif
  return -start % 64;
}

void define(napi_env env, napi_value sets, const char* name, const Kernels& kernels) {
#define METHOD(name) \
  {#name, nullptr, callback<calls::name>, nullptr, nullptr, nullptr, napi_enumerable, const_cast<Kernels*>(&kernels)}
  const napi_property_descriptor methods[] = {
      METHOD(matmul),     METHOD(feedForward), METHOD(route),          METHOD(rmsNorm), METHOD(rotary),
      METHOD(writePages), METHOD(attention),   METHOD(mergeAttention), METHOD(gather),  METHOD(add),
      METHOD(scatterAdd), METHOD(copy),        METHOD(logSumExp),      METHOD(largest), METHOD(nucleus),
      METHOD(gumbelMax),  METHOD(scan),        METHOD(bank),           METHOD(mixture), METHOD(clear),
      METHOD(program),    METHOD(record),      METHOD(play),

      METHOD(addProduct),     METHOD(dotRows),         METHOD(scaleRows),         METHOD(softmaxRows), METHOD(swiglu),
      METHOD(swigluBackward), METHOD(rmsNormBackward), METHOD(attentionBackward), METHOD(foldMoments), METHOD(adamStep),
  };
  napi_value object;
  napi_create_object(env, &object);
  napi_define_properties(env, object, sizeof methods / sizeof *methods, methods);
  napi_set_named_property(env, sets, name, object);
}

void defineAll(napi_env env, napi_value exports) {
  napi_value sets, prepare;
  napi_create_function(env, nullptr, 0, callback<prepareArena>, nullptr, &prepare);
  napi_set_named_property(env, exports, "prepareArena", prepare);
  napi_create_object(env, &sets);
  napi_set_named_property(env, exports, "kernels", sets);
#if defined(__x86_64__)
  // Older compilers cannot ask __builtin_cpu_supports about F16C.
  unsigned eax, ebx, ecx, edx;
  bool hasF16c = __get_cpuid(1, &eax, &ebx, &ecx, &edx) && (ecx & bit_F16C);
  bool hasAvx2 = hasF16c && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (hasAvx2 && __builtin_cpu_supports("avx512f")) define(env, sets, "avx512", avx512);
  if (hasAvx2) define(env, sets, "avx2", avx2);
#endif
  define(env, sets, "portable", portable);
}

}  // namespace

void* scratchBytes(Slot slot, size_t bytes) {
  thread_local Buffer buffers[size_t(Slot::count)];
  Buffer& buffer = buffers[size_t(slot)];
  if (bytes > buffer.bytes) {
    size_t grown = bytes + bytes / 2;
    void* data;
    if (posix_memalign(&data, 64, grown) != 0) throw std::bad_alloc();
    free(buffer.data);
    buffer.data = data, buffer.bytes = grown;
  }
  return buffer.data;
}

}  // namespace moeshift

NAPI_MODULE_INIT() {
  moeshift::defineAll(env, exports);
  return exports;
}
