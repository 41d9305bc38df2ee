// torchcnl/_loss/objective.py with its gradient written out, for fixed spectra, in double.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "kernels.h"

namespace cnl::cpu {

// The constants of objective.py and scaled.py, which say what they are.
struct Weights {
  double price, rounding, large_misfit, most_implied, waived, revived, signal_slope, ceiling_slope,
      far, tiny;
};

// What the loss knows of one spectrum.
struct Spectrum {
  const double *mass, *weight_re, *weight_im;  // at each node
  const double *squares, *edges, *highest;     // for each value, descending
  double spacing, floor, ceiling, threshold, floor_slope;
};

// One model's objective. `by` holds the gradient by the descending sizes of `a`, then by sigma.
class Objective {
 public:
  Objective(const Weights& weights, const Spectrum& data, double p, int64_t d)
      : w(weights), data(data), p(p), d(d), size(d), by(d + 1) {}

  // `raw` holds a and sigma; with a `unit` above 0, before the transforms of scaled.py. False on a
  // failure.
  bool run(const double* raw, double unit, bool bound_noise, const Cx<double>* z, int64_t nodes,
           int32_t* sweeps, double& loss, double* gradient, int threads, bool avx2) {
    std::vector<double> value(raw, raw + d + 1), slope(d + 1, 1.0);
    for (int64_t k = 0; k <= d; ++k) {
      if (!is_finite(raw[k])) return false;
      if (unit > 0) {
        const double at = std::clamp(raw[k], k < d ? -w.far : -HUGE_VAL, w.far);
        value[k] = unit * (k < d ? std::sinh(at) : std::exp(at));
        slope[k] = at != raw[k] ? 0 : k < d ? unit * std::cosh(at) : value[k];
      }
      if (k < d) value[k] += w.tiny;
      slope[k] *= (value[k] > 0) - (value[k] < 0);
      value[k] = magnitude(value[k]);
    }
    std::vector<int64_t> order(d);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](int64_t i, int64_t j) { return value[i] > value[j]; });
    for (int64_t k = 0; k < d; ++k) size[k] = value[order[k]];

    const double sigma = value[d], level = bound_noise ? std::min(sigma, data.ceiling) : sigma;
    loss = misfit(level, z, nodes, sweeps, threads, avx2);
    loss += penalty(level);
    if (bound_noise) {
      const double given = sigma + w.tiny;
      const double wall = given > data.ceiling ? w.ceiling_slope : given < data.floor ? -data.floor_slope : 0;
      loss += wall * std::log(given / (wall > 0 ? data.ceiling : data.floor));
      by[d] = by[d] * (level == sigma) + wall / given;
    }
    for (int64_t k = 0; k < d; ++k) gradient[order[k]] = by[k] * slope[order[k]];
    gradient[d] = by[d] * slope[d];
    return is_finite(loss);
  }

 private:
  // NaN if a point is not solved. It sets `by`.
  double misfit(double level, const Cx<double>* z, int64_t nodes, int32_t* sweeps, int threads, bool avx2) {
    std::vector<double> a(d), mass(nodes), above(nodes);
    for (int64_t k = 0; k < d; ++k) a[k] = std::min(size[k], data.highest[0]);
    const Problem<double> problem{kSignalPlusNoise, 1, nodes, d, p, double(d), z, a.data(), nullptr, &level};
    std::vector<Cx<double>> G(nodes), grad(nodes);
    solve(problem, Solution<double>{nullptr, G.data(), sweeps}, threads, avx2);

    double distance = 0, gap = 0, gaps = 0;
    for (int64_t j = nodes - 1; j >= 0; --j) {
      const double q = data.mass[j], m = mass[j] = -(G[j].re * data.weight_im[j] + G[j].im * data.weight_re[j]);
      above[j] = gap += q - m;
      distance += q * std::log(q / m) - q + m + data.spacing * gap * gap;
    }
    if (!is_finite(distance)) return NAN;
    const double large = w.large_misfit / d;
    for (int64_t j = 0; j < nodes; ++j) {
      gaps += above[j];
      const double by_mass = (1 - data.mass[j] / mass[j] - 2 * data.spacing * gaps) / (1 + distance / large);
      grad[j] = {-by_mass * data.weight_im[j], -by_mass * data.weight_re[j]};
    }
    backward(problem, Gradients<double>{G.data(), grad.data(), grad.data(), by.data(), &by[d]}, threads, avx2);
    for (int64_t k = 0; k < d; ++k) by[k] *= a[k] == size[k];
    return large * std::log1p(distance / large);
  }

  // `Prior.cost` without the bounds on sigma. It adds to `by`.
  double penalty(double level) {
    const double seen = std::max(level, 1e-3 * data.floor), share = seen / data.ceiling;
    const double round = w.rounding * w.rounding, most = w.most_implied * w.most_implied;
    double cost = 0;
    for (int64_t k = 0; k < d; ++k) {
      const double x = size[k] / data.threshold, ratio = data.squares[k] / (seen * seen);
      const double excess = std::clamp(ratio - data.edges[k], 0.0, most), root = std::sqrt(excess + round);
      const double implied = (root - w.rounding) * share, waived = w.waived * (implied > x);
      const double revived = w.signal_slope * (w.revived * implied > x);
      const double over = w.signal_slope * (size[k] > data.highest[k]);
      const double priced = x + waived * (implied - x), length = std::sqrt(priced * priced + round);
      const double rest = 1 / (1 + length - w.rounding), by_priced = w.price / d * rest * rest * priced / length;
      cost += w.price / d * (1 - rest) + revived * (w.revived * implied - x);
      by[k] += (by_priced * (1 - waived) - revived) / (data.threshold * d);
      if (over) cost += over * std::log(size[k] / data.highest[k]), by[k] += over / (size[k] * d);
      const double falling = excess > 0 && excess < most ? share * ratio / root : 0;
      if (seen == level) by[d] += (by_priced * waived + w.revived * revived) * (implied - falling) / (seen * d);
    }
    return cost / d;
  }

  const Weights& w;
  const Spectrum& data;
  const double p;
  const int64_t d;
  std::vector<double> size, by;
};

}  // namespace cnl::cpu
