// The Node-API module. It exports one object of kernels for each instruction set that this processor has, fastest
// first. Its only state is per thread, so any number of workers may load it.
#include <cstdlib>
#include <new>
#include <type_traits>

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
    if constexpr (std::is_void_v<decltype(call(args))>) call(args);
    else napi_create_double(env, call(args), &result);
  } catch (const BadArgument& error) {
    napi_throw_range_error(env, nullptr, error.message);
  } catch (const std::bad_alloc&) {
    napi_throw_range_error(env, nullptr, "there is not enough memory for a kernel's working space");
  }
  return result;
}

void define(napi_env env, napi_value exports, const char* name, const Kernels& kernels) {
#define METHOD(name) \
  {#name, nullptr, callback<calls::name>, nullptr, nullptr, nullptr, napi_enumerable, const_cast<Kernels*>(&kernels)}
  const napi_property_descriptor methods[] = {
      METHOD(matmul),     METHOD(feedForward), METHOD(route),          METHOD(rmsNorm), METHOD(rotary),
      METHOD(writePages), METHOD(attention),   METHOD(mergeAttention), METHOD(gather),  METHOD(add),
      METHOD(scatterAdd), METHOD(copy),        METHOD(logSumExp),      METHOD(largest), METHOD(nucleus),
      METHOD(gumbelMax),
  };
  napi_value object;
  napi_create_object(env, &object);
  napi_define_properties(env, object, sizeof methods / sizeof *methods, methods);
  napi_set_named_property(env, exports, name, object);
}

void defineAll(napi_env env, napi_value exports) {
#if defined(__x86_64__)
  // Older compilers cannot ask __builtin_cpu_supports about F16C.
  unsigned eax, ebx, ecx, edx;
  bool hasF16c = __get_cpuid(1, &eax, &ebx, &ecx, &edx) && (ecx & bit_F16C);
  bool hasAvx2 = hasF16c && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (hasAvx2 && __builtin_cpu_supports("avx512f")) define(env, exports, "avx512", avx512);
  if (hasAvx2) define(env, exports, "avx2", avx2);
#endif
  define(env, exports, "portable", portable);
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
