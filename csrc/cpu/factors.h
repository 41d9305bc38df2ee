// A small complex matrix and its LU factors, with partial pivoting.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <vector>

namespace cnl::cpu::dyson {

using Number = std::complex<double>;

inline double size(Number x) { return std::fabs(x.real()) + std::fabs(x.imag()); }

// Without the check for infinities of std::complex, which keeps a loop from being vectorised.
inline Number times(Number a, Number b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

class Factors {
 public:
  explicit Factors(int side) : n_(side), lu_(side * side), pivot_(side) {}
  Number* row(int i) { return lu_.data() + i * n_; }

  // In place. The diagonal holds the pivots' reciprocals.
  void factor() {
    const int n = n_;
    for (int c = 0; c < n; ++c) {
      int best = c;
      for (int i = c + 1; i < n; ++i) best = size(lu_[i * n + c]) > size(lu_[best * n + c]) ? i : best;
      pivot_[c] = best;
      if (best != c) std::swap_ranges(row(c), row(c) + n, row(best));
      const Number inverse = lu_[c * n + c] = std::conj(lu_[c * n + c]) / std::norm(lu_[c * n + c]);
      for (int i = c + 1; i < n; ++i) {
        const Number factor = lu_[i * n + c] *= inverse;
        if (factor == 0.0) continue;
        Number *to = row(i), *from = row(c);
        for (int j = c + 1; j < n; ++j) to[j] -= times(factor, from[j]);
      }
    }
  }

  void solve(Number* v) const {
    const int n = n_;
    for (int i = 0; i < n; ++i) std::swap(v[i], v[pivot_[i]]);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < i; ++j) v[i] -= lu_[i * n + j] * v[j];
    for (int i = n - 1; i >= 0; --i) {
      for (int j = i + 1; j < n; ++j) v[i] -= lu_[i * n + j] * v[j];
      v[i] *= lu_[i * n + i];
    }
  }

  void solve_transposed(Number* v) const {
    const int n = n_;
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < i; ++j) v[i] -= lu_[j * n + i] * v[j];
      v[i] *= lu_[i * n + i];
    }
    for (int i = n - 1; i >= 0; --i)
      for (int j = i + 1; j < n; ++j) v[i] -= lu_[j * n + i] * v[j];
    for (int i = n - 1; i >= 0; --i) std::swap(v[i], v[pivot_[i]]);
  }

 private:
  int n_;
  std::vector<Number> lu_;
  std::vector<int> pivot_;
};

}  // namespace cnl::cpu::dyson
