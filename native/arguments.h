// Reads a call's arguments in order, and checks that every view lies inside its array. Arguments are numbers and
// typed arrays only, so no JavaScript can run, and free a buffer, between a check and its use.
#pragma once
#include <node_api.h>

#include <vector>

#include "program.h"

namespace moeshift {

template <class T>
struct Array {
  T* data;
  size_t length;
};

enum class Access { read, write };

class Arguments {
 public:
  Arguments(napi_env env, napi_callback_info info) : env(env) {
    size_t count = 0;
    napi_get_cb_info(env, info, &count, nullptr, nullptr, &data);
    values.resize(count);
    napi_get_cb_info(env, info, &count, values.data(), nullptr, nullptr);
  }

  const Kernels& kernels() const { return *static_cast<const Kernels*>(data); }
  bool done() const { return position == values.size(); }

  // Does the call's work, and adds it to the program that is being recorded. `work` must capture by value.
  template <class Work>
  void perform(Work work) {
    work(kernels());
    if (Program::recording) Program::recording->add(kernels(), std::move(checked), std::move(work));
  }

  // Gives JavaScript an object that lasts until it is collected.
  template <class T>
  napi_value wrap(T object) {
    napi_value handle = nullptr;
    auto release = [](napi_env, void* owned, void*) { delete static_cast<T*>(owned); };
    napi_create_object(env, &handle);
    napi_wrap(env, handle, new T(std::move(object)), release, nullptr, nullptr);
    napi_type_tag_object(env, handle, &tagOf<T>());
    return handle;
  }

  template <class T>
  T* unwrap(const char* name) {
    napi_value handle = next(name);
    bool matches = false;
    void* object = nullptr;
    napi_check_object_type_tag(env, handle, &tagOf<T>(), &matches);
    require(matches && napi_unwrap(env, handle, &object) == napi_ok, "%s is not the right kind of handle", name);
    return static_cast<T*>(object);
  }

  // Passes over the next argument if it is undefined.
  bool absent() {
    napi_valuetype type = napi_undefined;
    if (!done()) napi_typeof(env, values[position], &type);
    if (!done() && type == napi_undefined) position++;
    return type == napi_undefined;
  }

  double number(const char* name) {
    double value = 0;
    require(napi_get_value_double(env, next(name), &value) == napi_ok, "%s must be a number", name);
    return value;
  }

  size_t size(const char* name, size_t least = 0, size_t most = INT32_MAX) {
    double value = number(name);
    require(value >= least && value <= most && value == size_t(value), "%s: %g is not a whole number from %zu to %zu",
            name, value, least, most);
    return value;
  }

  Array<float> floats(const char* name, size_t least = 0) { return array<float>(name, napi_float32_array, least); }
  Array<int32_t> ints(const char* name, size_t least = 0) { return array<int32_t>(name, napi_int32_array, least); }

  // The first `count` entries must be in [low, end).
  const int32_t* within(const char* name, Array<int32_t> array, size_t count, int64_t low, int64_t end) {
    Indexes indexes = {name, array.data, count, low, end};
    indexes.check();
    if (Program::recording) checked.push_back(indexes);
    return array.data;
  }

  const int32_t* indexes(const char* name, size_t count, int64_t low, int64_t end) {
    return within(name, ints(name, count), count, low, end);
  }

  Rows rows(const char* name, Access access = Access::read) {
    Array<float> elements = floats(name);
    Rows rows = {elements.data, size(name), size(name), stride(name)};
    requireInside(name, rows, elements.length, access);
    return rows;
  }

  Rows rows(const char* name, Access access, size_t rowCount, size_t cols) {
    Rows result = rows(name, access);
    requireShape(name, result, rowCount, cols);
    return result;
  }

  Matrix matrix(const char* name, Access access = Access::read) {
    DType dtype = DType(size(name, 0, size_t(DType::i8)));
    Array<char> elements = array<char>(name, arrayTypeOf(dtype), 0);
    Matrix matrix = {dtype, elements.data, size(name), size(name), stride(name), nullptr};
    requireInside(name, matrix, elements.length, access);
    if (dtype == DType::i8) matrix.scales = floats("scales", matrix.rows).data;
    else next(name);
    return matrix;
  }

  // `pageCount` is how many whole pages the array holds.
  Pages pages(const char* name, size_t& pageCount) {
    DType dtype = DType(size(name, 0, size_t(DType::f16)));
    Array<char> elements = array<char>(name, arrayTypeOf(dtype), 0);
    size_t heads = size(name, 1), width = size(name, 1), pageSize = size(name, 1);
    Pages p = {dtype, elements.data, heads, width, pageSize, stride(name), stride(name), stride(name)};
    size_t extent = (p.heads - 1) * p.headStride + (p.pageSize - 1) * p.slotStride + p.width;
    pageCount = extent > elements.length ? 0 : p.pageStride == 0 ? 1 : (elements.length - extent) / p.pageStride + 1;
    if (pageCount > INT32_MAX) pageCount = INT32_MAX;
    return p;
  }

 private:
  template <class T>
  static const napi_type_tag& tagOf() {
    static const napi_type_tag tag = {reinterpret_cast<uintptr_t>(&tag), 0};
    return tag;
  }

  static napi_typedarray_type arrayTypeOf(DType dtype) {
    return dtype == DType::f32 ? napi_float32_array : dtype == DType::i8 ? napi_int8_array : napi_uint16_array;
  }

  template <class M>
  static void requireInside(const char* name, const M& m, size_t length, Access access) {
    size_t extent = m.rows == 0 || m.cols == 0 ? 0 : (m.rows - 1) * m.stride + m.cols;
    require(extent <= length, "%s needs %zu elements but its array has %zu", name, extent, length);
    require(access == Access::read || m.rows < 2 || m.stride >= m.cols, "the rows of %s overlap", name);
  }

  // Sizes are below 2³¹ and strides below 2³², so an extent cannot overflow.
  size_t stride(const char* name) { return size(name, 0, UINT32_MAX); }

  napi_value next(const char* name) {
    require(!done(), "%s is missing", name);
    return values[position++];
  }

  template <class T>
  Array<T> array(const char* name, napi_typedarray_type wanted, size_t least) {
    napi_typedarray_type type;
    size_t length = 0;
    void* elements = nullptr;
    napi_status status = napi_get_typedarray_info(env, next(name), &type, &length, &elements, nullptr, nullptr);
    require(status == napi_ok && type == wanted, "%s is not the right kind of typed array", name);
    require(length >= least, "%s has %zu elements but needs %zu", name, length, least);
    return {static_cast<T*>(elements), length};
  }

  napi_env env;
  void* data = nullptr;
  std::vector<napi_value> values;
  std::vector<Indexes> checked;
  size_t position = 0;
};

}  // namespace moeshift
