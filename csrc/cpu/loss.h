// The sampled loss and its gradient in one call, without the tensor operations around the solve.
#pragma once

#include <memory>
#include <vector>

#include "kernels.h"

namespace cnl::cpu {

// One number for all models, unless each has its own.
template <class T>
struct PerModel {
  double shared;
  const T* each;

  double operator[](int64_t row) const { return each ? each[row] : shared; }
};

// `problem.z` is not read: the points are x + gamma * (noise + i).
template <class T>
struct SampledLoss {
  const T *x, *noise;
  PerModel<T> gamma, l1;
  T* loss;          // one for each model
  int32_t* sweeps;
  T* gradient;      // a row for each model: by theta, by sigma, by x; or null
};

// False if a point failed or a loss is not finite.
template <class T>
bool sampled_loss(Problem<T> problem, const SampledLoss<T>& io, int threads, bool avx2) {
  const int64_t points = problem.points, atoms = problem.atoms, size = problem.batch * points;
  const std::unique_ptr<Cx<T>[]> scratch(new Cx<T>[3 * size]);
  Cx<T>*z = scratch.get(), *G = z + size, *grad = G + size;
  for (int64_t row = 0; row < problem.batch; ++row)
    for (int64_t j = row * points; j < (row + 1) * points; ++j)
      z[j] = {T(io.x[j] + io.gamma[row] * io.noise[j]), T(io.gamma[row])};
  problem.z = z;
  solve(problem, Solution<T>{nullptr, G, io.sweeps}, threads, avx2);

  for (int64_t row = 0; row < problem.batch; ++row) {
    // One logarithm for many points: densities are multiplied until the product nears overflow.
    double total = 0, product = 1, norm = 0;
    for (int64_t j = row * points; j < (row + 1) * points; ++j) {
      const double density = -G[j].im;
      grad[j] = {0, T(1 / (density * points))};
      if (density > 1e-100 && density < 1e100) product *= density;
      else total += std::log(density);
      if (product < 1e-200 || product > 1e200) total += std::log(product), product = 1;
    }
    for (int64_t k = 0; k < atoms; ++k) norm += magnitude(problem.theta[row * atoms + k]);
    io.loss[row] = T(std::log(M_PI) - (total + std::log(product)) / points + io.l1[row] * norm);
    if (!is_finite(io.loss[row])) return false;
  }
  if (!io.gradient) return true;

  std::vector<T> by(problem.batch * (atoms + 1));
  T* by_sigma = by.data() + problem.batch * atoms;
  // Each point's `grad` is read before its gradient by z is written over it.
  backward(problem, Gradients<T>{G, grad, grad, by.data(), by_sigma}, threads, avx2);
  T* out = io.gradient;
  for (int64_t row = 0; row < problem.batch; ++row) {
    for (int64_t at = row * atoms; at < (row + 1) * atoms; ++at)
      *out++ = by[at] + T(io.l1[row] * ((problem.theta[at] > 0) - (problem.theta[at] < 0)));
    *out++ = by_sigma[row];
    for (int64_t j = row * points; j < (row + 1) * points; ++j) *out++ = grad[j].re;
  }
  return true;
}

}  // namespace cnl::cpu
