// One model's atoms as the CPU sweeps them: merged, padded for SIMD and, for many points, compressed.
#pragma once

#include <algorithm>
#include <new>
#include <vector>

#include "panels.h"
#include "threads.h"

namespace cnl::cpu {

// Away from the atoms' interval, t -> 1 / (w - t) is a polynomial of low degree up to rounding. A
// few Chebyshev nodes (the *proxies*), weighted by interpolation, then give the same sums as all
// the atoms.
class Atoms {
 public:
  static constexpr int64_t kMostProxies = 4096;

  Terms exact, proxies;
  Panels panels;
  std::vector<int64_t> slot;  // where in `exact` each parameter went
  Shape<double> shape{};

  explicit Atoms(int64_t atoms)
      : exact(atoms), proxies(std::min(atoms, kMostProxies)), slot(atoms),
        barycentric_(proxies.position.size()), node_(barycentric_), basis_(barycentric_) {}

  template <class Eq, class IO>
  CNL_FN void load(const Problem<IO>& problem, int64_t row) {
    if (row_ == row) return;
    row_ = row;
    shape = summarize<Eq, double>(problem, row, OneThread{});
    merge<Eq>(problem);
    compress(problem);
  }

  // The proxies if they are accurate at w, which is in units of 1 / per_length.
  CNL_FN Terms& at(Cx<double> w, double per_length) {
    if (Terms* cell = panels.at(w, per_length)) return *cell;
    const bool clear = magnitude(w.im) >= per_length * clear_height_ ||
                       magnitude(w.re - per_length * centre_) >= per_length * clear_width_;
    return proxies.size && clear ? proxies : exact;
  }

  // Adds the proxies' totals, interpolated, to the atoms' own.
  CNL_FN void expand_totals() {
    panels.expand_totals(exact);
    for (int64_t k = 0; proxies.size && k < exact.size; ++k) {
      const double norm = interpolate_at(exact.position[k]), *total = proxies.total.data();
      const double* basis = basis_.data();
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t j = 0; j < proxies.size; ++j) sum += basis[j] * total[j];
      exact.total[k] += sum / norm;
    }
  }

 private:
  // Runs of equal atoms become one, and so do all zeros. The padding has no weight.
  template <class Eq, class IO>
  CNL_FN void merge(const Problem<IO>& problem) {
    double *position = exact.position.data(), *weight = exact.weight.data();
    const double per_d = 1 / problem.d;
    int64_t used = 0, zero = -1;
    for (int64_t k = 0, at = row_ * problem.atoms; k < problem.atoms; ++k, ++at) {
      const double theta = problem.theta[at], t = Eq::atom(theta);
      int64_t to = t == 0 ? zero : used > 0 && position[used - 1] == t ? used - 1 : -1;
      if (to < 0) {
        to = used++;
        position[to] = t;
        weight[to] = 0;
        if (t == 0) zero = to;
      }
      weight[to] += Eq::weight(theta, problem.count(at) * per_d);
      slot[k] = to;
    }
    for (; used % kPadding; ++used) {
      position[used] = position[used - 1];
      weight[used] = 0;
    }
    exact.size = used;
  }

  // Outside the ellipse with foci at the interval's ends and half-axes cosh(r) and sinh(r), m nodes
  // leave an error of about exp(-m r). A root's pole is about as high as its z, or higher.
  template <class IO>
  CNL_FN void compress(const Problem<IO>& problem) {
    proxies.size = 0;
    panels.cells.clear();
    if (problem.points < 32 || exact.size < 32 || !is_finite(shape.reach)) return;
    const auto ends = std::minmax_element(exact.position.begin(), exact.position.begin() + exact.size);
    centre_ = (*ends.second + *ends.first) / 2;
    half_ = (*ends.second - *ends.first) / 2;
    double lowest = INFINITY;
    for (int64_t j = 0; j < problem.points; ++j)
      lowest = smaller(double(problem.z[row_ * problem.points + j].im), lowest);
    const double digits = sizeof(IO) == 8 ? 28 : 18;  // the accuracy wanted, in powers of e
    const double wanted = larger(digits / std::asinh(0.95 * lowest / half_), 8.0);
    try {
      panels.build(exact, *ends.first, *ends.second, 0.95 * lowest, digits, problem.points,
                   smaller(wanted, double(exact.size)));
    } catch (const std::bad_alloc&) {  // a thread must not throw, and can do without
      panels.cells.clear();
    }
    if (!panels.cells.empty()) return;
    // Weighting a proxy costs about one sweep of the atoms, and a point takes three.
    const double saved = 3.0 * problem.points * (exact.size - wanted);
    if (!(lowest > 0 && wanted <= kMostProxies && saved > 2 * wanted * exact.size)) return;

    const int64_t m = (int64_t(std::ceil(wanted)) + kPadding - 1) / kPadding * kPadding;
    proxies.size = m;
    clear_height_ = half_ * std::sinh(digits / m);
    clear_width_ = half_ * std::cosh(digits / m);
    double* weight = proxies.weight.data();
    for (int64_t j = 0; j < m; ++j) {
      const double angle = M_PI * (j + 0.5) / m;
      node_[j] = std::cos(angle);
      barycentric_[j] = j % 2 ? -std::sin(angle) : std::sin(angle);
      proxies.position[j] = centre_ + half_ * node_[j];
      weight[j] = 0;
    }
    for (int64_t k = 0; k < exact.size; ++k) {
      const double share = exact.weight[k] / interpolate_at(exact.position[k]);
      const double* basis = basis_.data();
#pragma omp simd
      for (int64_t j = 0; j < m; ++j) weight[j] += share * basis[j];
    }
  }

  // The Lagrange polynomials at t are basis_ over the number returned.
  CNL_FN double interpolate_at(double t) {
    const double x = (t - centre_) / half_, *node = node_.data(), *barycentric = barycentric_.data();
    double norm = 0, *basis = basis_.data();
#pragma omp simd reduction(+ : norm)
    for (int64_t j = 0; j < proxies.size; ++j) {
      basis[j] = barycentric[j] / ((x - node[j]) + 1e-40);  // finite at a node itself
      norm += basis[j];
    }
    return norm;
  }

  int64_t row_ = -1;
  double centre_ = 0, half_ = 0, clear_height_ = 0, clear_width_ = 0;
  std::vector<double> barycentric_, node_, basis_;
};

}  // namespace cnl::cpu
