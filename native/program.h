// Kernel calls that were checked once and can be made again with no JavaScript in between.
#pragma once
#include <functional>
#include <vector>

#include "checks.h"
#include "kernels.h"

namespace moeshift {

class Program {
 public:
  // The program that this thread's calls are added to, if any.
  static inline thread_local Program* recording = nullptr;

  void add(const Kernels& kernels, std::vector<Indexes> indexes, std::function<void(const Kernels&)> work) {
    calls.push_back({&kernels, std::move(indexes), std::move(work)});
  }

  // Shapes and addresses are as they were, but indexes are data, so they are checked each time.
  void play() const {
    for (const Call& call : calls) {
      for (const Indexes& indexes : call.indexes) indexes.check();
      call.work(*call.kernels);
    }
  }

 private:
  struct Call {
    const Kernels* kernels;
    std::vector<Indexes> indexes;
    std::function<void(const Kernels&)> work;
  };

  std::vector<Call> calls;
};

}  // namespace moeshift
