// The module torchcnl._cpu.
#include <algorithm>
#include <cstring>

#include "bindings.h"
#include "kernels.h"
#include "loss.h"
#include "objective.h"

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
                  int threads, bool avx2, double gamma, double l1) {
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

// A row of each array is one model's. `raw` holds a, sigma and their unit. False on any failure.
bool signal_objective(In<double, 1> weights, In<double, 2> z, In<double, 2> at_nodes, In<double, 2> at_values,
                      In<double, 2> scalars, In<double, 2> raw, double p, bool bound_noise, Out<double, 1> loss,
                      Out<double, 2> gradient, Out<int32_t, 2> sweeps, int threads, bool avx2) {
  const int64_t batch = sweeps.shape(0), n = sweeps.shape(1), d = int64_t(raw.shape(1)) - 2;
  require(d > 0 && weights.size() * sizeof(double) == sizeof(cpu::Weights) && has_shape(z, {batch, 2 * n}) &&
          has_shape(at_nodes, {batch, 3 * n}) && has_shape(at_values, {batch, 3 * d}) &&
          has_shape(scalars, {batch, 5}) && has_shape(raw, {batch, d + 2}) && has_shape(loss, {batch}) &&
          has_shape(gradient, {batch, d + 1}));
  const nb::gil_scoped_release unlocked;
  cpu::Weights w;
  std::memcpy(&w, weights.data(), sizeof w);
  for (int64_t row = 0; row < batch; ++row) {
    const double *q = &at_nodes(row, 0), *v = &at_values(row, 0), *s = &scalars(row, 0);
    const cpu::Spectrum data{q, q + n, q + 2 * n, v, v + d, v + 2 * d, s[0], s[1], s[2], s[3], s[4]};
    if (!cpu::Objective(w, data, p, d).run(&raw(row, 0), raw(row, d + 1), bound_noise,
                                           reinterpret_cast<const Cx<double>*>(&z(row, 0)), n, &sweeps(row, 0),
                                           loss(row), &gradient(row, 0), threads, avx2 && cpu::has_avx2()))
      return false;
  }
  return true;
}

}  // namespace cnl

NB_MODULE(_cpu, module) {
  cnl::define_kernels<cnl::Cpu, int, bool>(module);
  const auto plain = nanobind::arg();
  const auto array = nanobind::arg().noconvert();
  const auto optional = nanobind::arg().noconvert().none();
  module.def("sampled_loss", &cnl::sampled_loss, plain, plain, plain, array, array, optional,
             optional, array, optional, optional, array, array, optional, plain, plain, plain, plain);
  module.def("signal_objective", &cnl::signal_objective);
  cnl::define_spectra(module);
  cnl::define_polynomial(module);
  module.def("has_avx2", &cnl::cpu::has_avx2);
  module.def("has_threads", &cnl::cpu::has_threads);
}
