// The sweeps of dyson_sweep.h in closed form, for one noise matrix that occurs once, whatever stands
// around it. Then t = 2 and eta is diagonal, and an index comes down to seven real numbers:
//
//   delta = det(1 - C eta) = 1 - c0 eta0 - c1 eta1 + k eta0 eta1
//   N = delta u* eta right = p0 eta0 + p1 eta1 - w eta0 eta1
//   F = (z - level) delta - N      g = delta / F      G[i][i] = -(dF / d eta_i) / F
#pragma once

#include "dyson_sweep.h"

namespace cnl::cpu::dyson::one_noise {

// Two real numbers to a field: (count, share), (level, 0), (c0, c1), (p0, p1) and (k, w).
enum { kC = kVector, kP, kMixed, kFields };

inline bool suits(const Pattern& s) {
  const int64_t diagonal[] = {0, 0, 1, 1};
  return s.t == 2 && s.entries == 2 && s.unknowns == 2 && !s.cavities &&
         std::equal(diagonal, diagonal + 4, s.entry) && std::equal(diagonal, diagonal + 4, s.unknown);
}

// From an index's general fields.
inline void compact(const Number* from, Number* to) {
  const Number *u = from + kVector, *C = u + 2;
  const double c0 = C[0].real(), c1 = C[3].real(), p0 = std::norm(u[0]), p1 = std::norm(u[1]);
  to[kWeights] = from[kWeights], to[kLevel] = from[kLevel].real(), to[kC] = {c0, c1}, to[kP] = {p0, p1};
  to[kMixed] = {c0 * c1 - std::norm(C[1]), p0 * c1 + p1 * c0 - 2 * (std::conj(u[0]) * C[1] * u[1]).real()};
}

// From the slopes by the compact fields to those by the general ones.
inline void expand(const Number* from, const Number* slope, Number* by) {
  const Number *u = from + kVector, *C = u + 2;
  const double by_k = slope[kMixed].real(), by_w = slope[kMixed].imag();
  by[kLevel] += slope[kLevel].real();
  for (int i = 0, j = 1; i < 2; ++i, --j) {
    const double by_c = i ? slope[kC].imag() : slope[kC].real(), by_p = i ? slope[kP].imag() : slope[kP].real();
    const Number by_adjoint = (by_p + by_w * C[3 * j]) * u[i] - by_w * C[2 * i + j] * u[j];
    by[kVector + i] += std::conj(by_adjoint), by[kVector + 6 + i] += by_adjoint;
    by[kVector + 2 + 3 * i] += by_c + by_k * C[3 * j] + by_w * std::norm(u[j]);
    by[kVector + 2 + 2 * i + j] -= by_k * C[2 * j + i] + by_w * std::conj(u[i]) * u[j];
  }
}

template <int Width>
struct Index {
  using L = Lanes<Width>;
  using V = typename L::V;
  using C = Cx<V>;

  V count, share;
  C s, delta, N, A[2], E[2], mixed, r;  // G[i][i] = (s A[i] + E[i]) r

  CNL_FN Index(const Table& table, int64_t at, const C& z, const C* eta, const C& both) {
    const C weights = L::load(table, kWeights, at), c = L::load(table, kC, at), p = L::load(table, kP, at);
    const C kw = L::load(table, kMixed, at);
    count = weights.re, share = weights.im, s = z - L::load(table, kLevel, at).re;
    A[0] = c.re - kw.re * eta[1], A[1] = c.im - kw.re * eta[0];
    E[0] = p.re - kw.im * eta[1], E[1] = p.im - kw.im * eta[0];
    delta = kw.re * both - c.re * eta[0] - c.im * eta[1] + (1.0 - V{});
    N = p.re * eta[0] + p.im * eta[1] - kw.im * both;
    mixed = kw.re * s + kw.im, r = L::invert(s * delta - N);
  }
};

struct SweepJob {
  const Table& table;
  const Number* eta;
  Number z;
  Number* sums;

  template <int Width>
  CNL_FN void run() const {
    using L = Lanes<Width>;
    using C = Cx<typename L::V>;
    const C point = L::spread(z), each[] = {L::spread(eta[0]), L::spread(eta[1])}, both = each[0] * each[1];
    C g{}, slope{}, cross{}, sizes{}, trace[2]{}, outer[2]{}, square[2]{};
    typename L::V g_size{};
    for (int64_t k = 0; k < table.size; k += Width) {
      const Index<Width> at(table, k, point, each, both);
      const C own = at.delta * at.r, shared = at.share * own, pulled = at.N * at.r, counted = at.count * at.r;
      g = g + shared, g_size += L::size(shared), slope = slope + shared * own;
      C G[2];
      for (int i = 0; i < 2; ++i) {
        const C first = at.s * at.A[i];
        G[i] = (first + at.E[i]) * at.r;
        const C weighted = at.count * G[i];
        trace[i] = trace[i] + weighted, square[i] = square[i] + weighted * G[i];
        outer[i] = outer[i] + (own * at.E[i] + pulled * at.A[i]) * counted;
        (i ? sizes.im : sizes.re) += (L::size(first) + L::size(at.E[i])) * L::size(counted);
        if (i) cross = cross + (weighted * G[0] - at.mixed * counted);
      }
    }
    const Slots slot(2, 2, 2);
    sums[slot.g] = L::total(g), sums[slot.slope] = L::total(slope), sums[slot.g_size] = Simd<Width>::total(g_size);
    sums[slot.size] = L::total(sizes).real(), sums[slot.size + 3] = L::total(sizes).imag();
    sums[slot.products + 1] = sums[slot.products + 2] = L::total(cross);
    for (int i = 0; i < 2; ++i) {
      sums[slot.trace + 3 * i] = L::total(trace[i]), sums[slot.outer + 3 * i] = L::total(outer[i]);
      sums[slot.products + 3 * i] = L::total(square[i]);
    }
  }
};

struct PullJob {
  const Table& table;
  const Number *eta, *adjoint;
  Number z, head;
  Table& gradient;

  template <int Width>
  CNL_FN void run() const {
    using L = Lanes<Width>;
    using C = Cx<typename L::V>;
    const C point = L::spread(z), each[] = {L::spread(eta[0]), L::spread(eta[1])}, both = each[0] * each[1];
    const C by_g = L::spread(head), by_trace[] = {L::spread(adjoint[0]), L::spread(adjoint[1])};
    const C by_mixed = by_trace[0] * each[1] + by_trace[1] * each[0];
    for (int64_t k = 0; k < table.size; k += Width) {
      const Index<Width> at(table, k, point, each, both);
      const C counted = at.count * at.r, alpha = by_g * (at.share * at.r), turned = at.s * counted;
      const C by_s = (by_trace[0] * at.A[0] + by_trace[1] * at.A[1]) * counted;
      const C rest = (by_trace[0] * at.E[0] + by_trace[1] * at.E[1]) * counted;
      const C by_N = (alpha * at.delta + at.s * by_s + rest) * at.r, by_delta = alpha - by_N * at.s;
      const auto add = [&](int field, const C& x) __attribute__((always_inline)) {
        L::add(gradient.data.data() + gradient.place(field, k), kPadding, x);
      };
      add(kLevel, by_N * at.delta - by_s);  // only the real part is read
      add(kC, {(by_trace[0] * turned - by_delta * each[0]).re, (by_trace[1] * turned - by_delta * each[1]).re});
      add(kP, {(by_trace[0] * counted + by_N * each[0]).re, (by_trace[1] * counted + by_N * each[1]).re});
      add(kMixed, {(by_delta * both - by_mixed * turned).re, -(by_N * both + by_mixed * counted).re});
    }
  }
};

}  // namespace cnl::cpu::dyson::one_noise
