// The module torchcnl._cpu.
#include <algorithm>

#include "../arrays.h"
#include "kernels.h"

namespace cnl {

struct Cpu {
  static constexpr int kType = nb::device::cpu::value;

  // True if every point was solved.
  template <class T>
  static bool solve(const Inputs&, const Problem<T>& problem, const Solution<T>& out, int threads,
                    bool avx2) {
    cpu::solve(problem, out, threads, avx2 && cpu::has_avx2());
    return std::all_of(out.sweeps, out.sweeps + problem.batch * problem.points,
                       [](int32_t sweeps) { return sweeps > 0; });
  }

  template <class T>
  static void backward(const Inputs&, const Problem<T>& problem, const Gradients<T>& out,
                       int threads, bool avx2) {
    cpu::backward(problem, out, threads, avx2 && cpu::has_avx2());
  }
};

}  // namespace cnl

NB_MODULE(_cpu, module) {
  cnl::define_kernels<cnl::Cpu, int, bool>(module);
  module.def("has_avx2", &cnl::cpu::has_avx2);
  module.def("has_threads", &cnl::cpu::has_threads);
}
