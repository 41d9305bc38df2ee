// Newton's method on the traces that eta reads, and the implicit gradient, for one model.
// torchcnl/polynomial/_newton.py is the same in tensor operations, without the warm starts.
#pragma once

#include "dyson_sweep.h"
#include "threads.h"

namespace cnl::cpu::dyson {

constexpr int kSteps = 8, kBudget = 3000;  // sweeps at one height, and for one point
constexpr double kTolerance = 3e-7, kRough = 1e-3, kSlack = 1e-7, kStride = 3;

inline double size(Number x) { return magnitude(x.real()) + magnitude(x.imag()); }

class Solver {
 public:
  std::vector<Number> x, eta;
  int sweeps = 0;

  // `coupling` is entries x unknowns: eta = coupling x. `reach` bounds the spectrum.
  Solver(const Pattern& pattern, const Table& table, const Number* coupling, double d, double reach, bool avx2)
      : x(pattern.unknowns), eta(pattern.entries), s_(pattern), table_(table), coupling_(coupling), d_(d),
        reach_(reach), avx2_(avx2), slot_(pattern), sums_(slot_.count), lanes_(8 * slot_.count),
        lu_(x.size() * x.size()), step_(x), scale_(x.size()), pivot_(x.size()), test_(pattern.t * pattern.t) {}

  // From the last point's root if there is one, and else from high above.
  bool solve(Number z, Number& transform) {
    sweeps = 0;
    if (warm_) {
      for (size_t i = 0; i < x.size(); ++i) step_[i] = -unknown(slot_.outer, i);
      substitute(step_.data());
      if (std::abs(z - z_) < z_.imag())
        for (size_t i = 0; i < x.size(); ++i) x[i] += step_[i] * (z - z_);
    }
    warm_ = (warm_ && newton(z, kTolerance)) || descend(z);
    z_ = z, transform = transform_;
    return warm_;
  }

  // At the root in `x`, adds to the gradients the slopes of head * transform. Returns that in z.
  Number pull(Number z, Number head, Table& gradient, Number* by_coupling) {
    sweep(z);
    const int n = s_.unknowns;
    std::vector<Number>& adjoint = step_;
    for (int i = 0; i < n; ++i) adjoint[i] = head * by_unknown(i);
    substitute_transposed(adjoint.data());
    Number by_z = -head * sums_[slot_.slope];
    for (int i = 0; i < n; ++i) by_z -= adjoint[i] * unknown(slot_.outer, i);
    for (int e = 0; e < s_.entries; ++e) {
      Number by_eta = head * by_entry(e);
      for (int i = 0; i < n; ++i) by_eta += adjoint[i] * sums_[slot_.products + i * s_.entries + e];
      for (int i = 0; i < n; ++i) by_coupling[e * n + i] += by_eta * x[i];
    }
    if (s_.t == 2) dispatch(PullJob<2>{s_, table_, eta.data(), adjoint.data(), z, head, gradient}, avx2_);
    else dispatch(PullJob<0>{s_, table_, eta.data(), adjoint.data(), z, head, gradient}, avx2_);
    return by_z;
  }

 private:
  Number unknown(int slot, size_t i) const { return sums_[slot + s_.unknown[2 * i] * s_.t + s_.unknown[2 * i + 1]]; }
  double moduli(int64_t a, int64_t b) const { return size(sums_[slot_.size + a * s_.t + b]); }
  Number by_entry(int e) const { return sums_[slot_.outer + s_.entry[2 * e + 1] * s_.t + s_.entry[2 * e]] / d_; }
  Number by_unknown(int i) const {
    Number total = 0;
    for (int e = 0; e < s_.entries; ++e) total += by_entry(e) * coupling_[e * s_.unknowns + i];
    return total;
  }

  // Also factors 1 - Jacobian, with each unknown in units of its own terms.
  void sweep(Number z) {
    const int n = s_.unknowns;
    ++sweeps;
    for (int e = 0; e < s_.entries; ++e) {
      eta[e] = 0;
      for (int i = 0; i < n; ++i) eta[e] += coupling_[e * n + i] * x[i];
    }
    if (s_.t == 2) dispatch(SweepJob<2>{s_, table_, eta.data(), z, lanes_.data(), sums_.data()}, avx2_);
    else dispatch(SweepJob<0>{s_, table_, eta.data(), z, lanes_.data(), sums_.data()}, avx2_);
    for (int i = 0; i < n; ++i) {
      const int64_t a = s_.unknown[2 * i], b = s_.unknown[2 * i + 1];
      scale_[i] = moduli(a, b) + std::sqrt(moduli(a, a)) * std::sqrt(moduli(b, b));
      if (scale_[i] == 0) scale_[i] = 1e-100;
    }
    for (int i = 0; i < n; ++i) {
      Number* row = lu_.data() + i * n;
      std::fill_n(row, n, 0.0);
      for (int e = 0; e < s_.entries; ++e)
        for (int j = 0; j < n; ++j)
          if (coupling_[e * n + j] != 0.0) row[j] -= sums_[slot_.products + i * s_.entries + e] * coupling_[e * n + j];
      for (int j = 0; j < n; ++j) row[j] = row[j] * (scale_[j] / scale_[i]) + double(i == j);
    }
    for (int c = 0; c < n; ++c) {
      int best = c;
      for (int i = c + 1; i < n; ++i) best = size(lu_[i * n + c]) > size(lu_[best * n + c]) ? i : best;
      pivot_[c] = best;
      if (best != c) std::swap_ranges(&lu_[c * n], &lu_[c * n] + n, &lu_[best * n]);
      const Number inverse = lu_[c * n + c] = std::conj(lu_[c * n + c]) / std::norm(lu_[c * n + c]);
      for (int i = c + 1; i < n; ++i) {
        const Number factor = lu_[i * n + c] *= inverse;
        for (int j = c + 1; factor != 0.0 && j < n; ++j) lu_[i * n + j] -= factor * lu_[c * n + j];
      }
    }
  }

  void substitute(Number* v) const {
    const int n = s_.unknowns;
    for (int i = 0; i < n; ++i) v[i] /= scale_[i];
    for (int i = 0; i < n; ++i) std::swap(v[i], v[pivot_[i]]);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < i; ++j) v[i] -= lu_[i * n + j] * v[j];
    for (int i = n - 1; i >= 0; --i) {
      for (int j = i + 1; j < n; ++j) v[i] -= lu_[i * n + j] * v[j];
      v[i] *= lu_[i * n + i];
    }
    for (int i = 0; i < n; ++i) v[i] *= scale_[i];
  }

  void substitute_transposed(Number* v) const {
    const int n = s_.unknowns;
    for (int i = 0; i < n; ++i) {
      v[i] *= scale_[i];
      for (int j = 0; j < i; ++j) v[i] -= lu_[j * n + i] * v[j];
      v[i] *= lu_[i * n + i];
    }
    for (int i = n - 1; i >= 0; --i)
      for (int j = i + 1; j < n; ++j) v[i] -= lu_[j * n + i] * v[j];
    for (int i = n - 1; i >= 0; --i) std::swap(v[i], v[pivot_[i]]);
    for (int i = 0; i < n; ++i) v[i] /= scale_[i];
  }

  bool newton(Number z, double tolerance) {
    for (int count = 0; count < kSteps; ++count) {
      sweep(z);
      for (size_t i = 0; i < x.size(); ++i) step_[i] = unknown(slot_.trace, i) - x[i];
      substitute(step_.data());
      double longest = 0;
      transform_ = sums_[slot_.g];
      for (size_t i = 0; i < x.size(); ++i) {
        x[i] += step_[i], transform_ += by_unknown(int(i)) * step_[i];
        longest += size(step_[i]) / scale_[i];
      }
      if (!is_finite(longest + size(transform_))) return false;
      // Where a spectrum has an atom, the transform can be far more sensitive than the unknowns.
      longest += size(transform_ - sums_[slot_.g]) / size(transform_);
      if (longest <= tolerance) return transform_.imag() < 0 && physical(kSlack + 10 * longest);
    }
    return false;
  }

  // Whether the imaginary part of the summed G is negative semidefinite, by Cholesky's method.
  bool physical(double slack) {
    const int t = s_.t;
    const Number* G = sums_.data() + slot_.trace;
    for (int i = 0; i < t; ++i)
      for (int j = 0; j <= i; ++j) {
        const double unit = std::sqrt(moduli(i, i)) * std::sqrt(moduli(j, j));
        Number value = unit > 0 ? (G[i * t + j] - std::conj(G[j * t + i])) * Number(0, 0.5 / unit) : 0.0;
        for (int l = 0; l < j; ++l) value -= test_[i * t + l] * std::conj(test_[j * t + l]);
        if (i == j && !(value.real() + slack > 0)) return false;
        test_[i * t + j] = i == j ? Number(std::sqrt(value.real() + slack)) : value / test_[j * t + j].real();
      }
    return true;
  }

  // Far above the spectrum the plain iteration settles within t steps. From there the root is
  // followed down, with a shorter stride after each failure.
  bool descend(Number z) {
    double height = larger(z.imag(), 4 * reach_), stride = kStride;
    std::fill(x.begin(), x.end(), 0.0);
    for (int count = 0; count <= s_.t; ++count) {
      sweep({z.real(), height});
      for (size_t i = 0; i < x.size(); ++i) x[i] = unknown(slot_.trace, i);
    }
    if (!newton({z.real(), height}, height == z.imag() ? kTolerance : kRough)) return false;
    for (std::vector<Number> anchor = x; height > z.imag() && sweeps < kBudget;) {
      const double lower = larger(z.imag(), height / stride);
      const int before = sweeps;
      if (newton({z.real(), lower}, lower == z.imag() ? kTolerance : kRough)) {
        anchor = x, height = lower;
        stride = sweeps - before <= 2 ? smaller(stride * stride, 81.0) : sweeps - before <= 4 ? larger(stride, smaller(stride * stride, kStride)) : stride;
      } else {
        x = anchor, stride = std::sqrt(height / lower);
      }
    }
    return height == z.imag();
  }

  const Pattern& s_;
  const Table& table_;
  const Number* coupling_;
  double d_, reach_;
  bool avx2_, warm_ = false;
  Number z_, transform_;
  Slots slot_;
  std::vector<Number> sums_;
  std::vector<double> lanes_;
  std::vector<Number> lu_, step_;
  std::vector<double> scale_;
  std::vector<int> pivot_;
  std::vector<Number> test_;
};

}  // namespace cnl::cpu::dyson
