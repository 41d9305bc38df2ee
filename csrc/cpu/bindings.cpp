// The module torchcnl._cpu.
#include <algorithm>

#include "bindings.h"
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

bool sampled_loss(int model, double p, double d, Array x, Array theta, Array counts, Array sigma,
                  Array noise, Array gammas, Array l1s, Array loss, Array sweeps, Array gradient,
                  double gamma, double l1, int threads, bool avx2) {
  const Inputs in{model, p, d, x, theta, counts, sigma};
  const auto run = [&](auto zero) {
    using T = decltype(zero);
    const Problem<T> problem = in.problem<T>(Cpu::kType, false);
    const int64_t batch = problem.batch, size = batch * problem.points;
    const cpu::SampledLoss<T> io{
        in.data<T>(x, size, "x"),
        in.data<T>(noise, size, "noise"),
        {gamma, in.data<T>(gammas, batch, "gamma", true)},
        {l1, in.data<T>(l1s, batch, "l1", true)},
        in.data<T>(loss, batch, "loss"),
        in.data<int32_t>(sweeps, size, "sweeps"),
        in.data<T>(gradient, size + batch * (problem.atoms + 1), "gradient", true)};
    return cpu::sampled_loss(problem, io, threads, avx2 && cpu::has_avx2());
  };
  const nb::gil_scoped_release unlocked;
  return in.single() ? run(0.0f) : run(0.0);
}

}  // namespace cnl

NB_MODULE(_cpu, module) {
  cnl::define_kernels<cnl::Cpu, int, bool>(module);
  const auto plain = nanobind::arg();
  const auto array = nanobind::arg().noconvert();
  const auto optional = nanobind::arg().noconvert().none();
  module.def("sampled_loss", &cnl::sampled_loss, plain, plain, plain, array, array, optional,
             optional, array, optional, optional, array, array, optional, plain, plain, plain, plain);
  cnl::define_fused(module);
  cnl::define_spectra(module);
  cnl::define_polynomial(module);
  module.def("has_avx2", &cnl::cpu::has_avx2);
  module.def("has_threads", &cnl::cpu::has_threads);
}
