// The sampled loss and its gradient in one call, without the tensor operations around the solve.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "crowds.h"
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

// One model's loss through its crowds, in double. False if they save no time, or anything fails.
template <class T>
bool crowded_loss(const Problem<T>& all, int64_t row, const SampledLoss<T>& io, int threads, bool avx2) {
  const int64_t points = all.points, atoms = all.atoms, first = row * points;
  const double gamma = io.gamma[row], sigma = all.noise(row), per_point = 1.0 / points;
  std::vector<double> x(points), some(31);
  for (int64_t j = 0; j < points; ++j) x[j] = io.x[first + j] + gamma * io.noise[first + j];
  for (size_t i = 0; i < some.size(); ++i)
    if (!is_finite(some[i] = x[i * points / some.size()])) return false;
  std::nth_element(some.begin(), some.begin() + some.size() / 2, some.end());
  Crowds crowds(x, some[some.size() / 2], gamma);
  const int64_t size = crowds.x.size();
  if (!size || all.counts) return false;

  const std::vector<double> theta(all.theta + row * atoms, all.theta + (row + 1) * atoms);
  std::vector<Cx<double>> z(size), G(size), grad(size);
  std::vector<int32_t> sweeps(size);
  for (int64_t k = 0; k < size; ++k) z[k] = {crowds.x[k], gamma};
  const Problem<double> problem{all.model, 1, size, atoms, all.p, all.d, z.data(), theta.data(), nullptr,
                                all.sigma ? &sigma : nullptr};
  solve(problem, Solution<double>{nullptr, G.data(), sweeps.data()}, threads, avx2);
  std::vector<double> surprise(size), by(atoms + 1);
  double loss = 0;
  for (int64_t k = 0; k < size; ++k) {
    loss += crowds.weight[k] * per_point * (surprise[k] = -std::log(-G[k].im / M_PI));
    grad[k] = {0, crowds.weight[k] * per_point / -G[k].im};
  }
  for (const double value : theta) loss += io.l1[row] * magnitude(value);
  if (!is_finite(io.loss[row] = T(loss))) return false;
  int32_t* status = io.sweeps + first;
  for (const int64_t owner : crowds.owners()) *status++ = sweeps[owner];
  if (!io.gradient) return true;

  backward(problem, Gradients<double>{G.data(), grad.data(), grad.data(), by.data(), &by[atoms]}, threads, avx2);
  T* out = io.gradient + row * (atoms + 1 + points);
  for (int64_t k = 0; k < atoms; ++k) *out++ = T(by[k] + io.l1[row] * ((theta[k] > 0) - (theta[k] < 0)));
  *out++ = T(by[atoms]);
  crowds.slopes(surprise, [&](int64_t k) { return grad[k].re * points; },
                [&](int64_t j, double slope) { out[j] = T(slope * per_point); });
  return true;
}

// False if a point failed or a loss is not finite.
template <class T>
bool sampled_loss(Problem<T> problem, const SampledLoss<T>& io, int threads, bool avx2) {
  int64_t done = 0;
  while (problem.points >= Crowds::kFewestPoints && done < problem.batch &&
         crowded_loss(problem, done, io, threads, avx2))
    ++done;
  if (done == problem.batch) return true;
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
