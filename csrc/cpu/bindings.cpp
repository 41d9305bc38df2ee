// The module torchcnl._cpu.
#include <algorithm>

#include "../arrays.h"
#include "kernels.h"
#include "loss.h"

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

template <class T>
bool run_loss(const Inputs& in, const Array& noise, double gamma, double l1, const Array& loss,
              const Array& sweeps, const Array& gradient, int threads, bool avx2) {
  const Problem<T> problem = in.problem<T>(Cpu::kType, false);
  const int64_t size = problem.batch * problem.points;
  const cpu::SampledLoss<T> io{
      in.data<T>(in.z, size, "x"), in.data<T>(noise, size, "noise"), gamma, l1,
      in.data<T>(loss, problem.batch, "loss"), in.data<int32_t>(sweeps, size, "sweeps"),
      in.data<T>(gradient, size + problem.batch * (problem.atoms + 1), "gradient", true)};
  return cpu::sampled_loss(problem, io, threads, avx2 && cpu::has_avx2());
}

bool sampled_loss(int model, double p, double d, Array x, Array theta, Array counts, Array sigma,
                  Array noise, Array loss, Array sweeps, Array gradient, int threads, bool avx2,
                  double gamma, double l1) {
  const Inputs in{model, p, d, x, theta, counts, sigma};
  const nb::gil_scoped_release unlocked;
  const auto run = in.single() ? run_loss<float> : run_loss<double>;
  return run(in, noise, gamma, l1, loss, sweeps, gradient, threads, avx2);
}

}  // namespace cnl

NB_MODULE(_cpu, module) {
  cnl::define_kernels<cnl::Cpu, int, bool>(module);
  const auto plain = nanobind::arg();
  const auto array = nanobind::arg().noconvert();
  const auto optional = nanobind::arg().noconvert().none();
  module.def("sampled_loss", &cnl::sampled_loss, plain, plain, plain, array, array, optional,
             optional, array, array, array, optional, plain, plain, plain, plain);
  module.def("has_avx2", &cnl::cpu::has_avx2);
  module.def("has_threads", &cnl::cpu::has_threads);
}
