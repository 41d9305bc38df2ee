// What the kernel is measured against: the paper's nested iteration, and a bare loop of sweeps.
#include <complex>
#include <vector>

#include "../csrc/cpu/sweep.h"

#if defined(__x86_64__)
#define WIDEST __attribute__((target("avx2,fma")))
constexpr int kWidth = 4;
#else
#define WIDEST
constexpr int kWidth = 2;
#endif
#define EXPORT extern "C" __attribute__((visibility("default")))

namespace {

using C = std::complex<double>;

// As written, the outer loop can tremble above its threshold for ever.
constexpr int kMostSteps = 1000;

cnl::cpu::Terms squares(const double* a, int d) {
  cnl::cpu::Terms terms(d);
  for (int k = 0; k < d; ++k) terms.position[k] = a[k] * a[k], terms.weight[k] = 1.0 / d;
  terms.size = (d + 3) / 4 * 4;
  return terms;
}

// The iteration in the language's own complex numbers.
struct AsWritten {
  static C inverse(C x) { return 1.0 / x; }
  static C h(C G, C B, C) { return 1.0 / G - B; }
  static C sum(const cnl::cpu::Terms& t, C w) {
    C S = 0;
    for (int64_t k = 0; k < t.size; ++k) S += t.weight[k] / (w - t.position[k]);
    return S;
  }
};

// The same iteration at its best: the kernel's own arithmetic and vectorised sweep, and a form of
// h that does not magnify the inner loop's error.
struct Vectorised {
  static C inverse(C x) { return std::conj(x) * (1 / std::norm(x)); }
  static C h(C, C, C eta) { return -eta; }
  WIDEST static C sum(const cnl::cpu::Terms& t, C w) {
    const auto S = cnl::cpu::sweep<kWidth>(t, {w.real(), w.imag()}, 1.0).S;
    return {S.re, S.im};
  }
};

// Methods II and I for a square signal-plus-noise model, warm-started from the last point as in the
// paper. The gradient is the kernel's cheaper scalar formula, which favours the baseline.
// out: the loss, the mean count of inner iterations, then the gradient by sigma and by a.
template <class Math>
void nested(const C* z, int n, const double* a, int d, double sigma, double* out) {
  const cnl::cpu::Terms terms = squares(a, d);
  const double s2 = sigma * sigma, threshold = 1e-16;  // squared
  std::vector<C> slopes(d);
  std::fill_n(out, d + 3, 0.0);
  C g1(0, -1), g2(0, -1), psi1(0, 1), psi2(0, 1);
  const auto noise = [&] {
    for (double change = 1; change > threshold; out[1] += 1.0 / n) {
      const C n1 = (g1 + Math::inverse(psi1 - s2 * g2)) / 2.0, n2 = (g2 + Math::inverse(psi2 - s2 * g1)) / 2.0;
      change = std::norm(n1 - g1) + std::norm(n2 - g2);
      g1 = n1, g2 = n2;
    }
  };
  for (int j = 0; j < n; ++j) {
    const C root = std::sqrt(z[j]);
    double change = 1;
    for (int step = 0; step < kMostSteps && change > threshold; ++step) {
      noise();
      const C b1 = root + Math::h(g1, psi1, s2 * g2), b2 = root + Math::h(g2, psi2, s2 * g1);
      const C S = Math::sum(terms, b1 * b2);
      const C n1 = Math::inverse(b2 * S) - b1 + root, n2 = Math::inverse(b1 * S) - b2 + root;
      change = std::norm(n1 - psi1) + std::norm(n2 - psi2);
      psi1 = n1, psi2 = n2;
    }
    noise();
    const C G = g1 / root, beta = 1.0 - s2 * G, w = beta * beta * z[j], S = G / beta;
    C dS = 0;
    for (int k = 0; k < d; ++k) {
      const C term = Math::inverse(w - terms.position[k]);
      dS -= slopes[k] = term * term / double(d);
    }
    const C through = 2.0 * beta * beta * z[j] * dS, scale = -1.0 / ((1.0 + s2 * (S + through)) * G.imag() * double(n));
    const C by_atom = 2.0 * beta * scale;
    out[0] -= std::log(-G.imag() / M_PI) / n;
    out[2] += (-2 * sigma * G * (S + through) * scale).imag();
    for (int k = 0; k < d; ++k) out[3 + k] += a[k] * (by_atom * slopes[k]).imag();
  }
}

}  // namespace

EXPORT void nested_iteration(int vectorised, const C* z, int n, const double* a, int d, double sigma, double* out) {
  (vectorised ? nested<Vectorised> : nested<AsWritten>)(z, n, a, d, sigma, out);
}

EXPORT WIDEST double bare_sweeps(int count, const double* a, int d) {
  const cnl::cpu::Terms terms = squares(a, d);
  double total = 0;
  for (int i = 0; i < count; ++i) {
    const auto s = cnl::cpu::sweep<kWidth>(terms, {double(i) / count, 0.1}, 1.0 + 1e-9 * i);
    total += s.S.re + s.S.im + s.dS.re + s.dS.im;
  }
  return total;
}
