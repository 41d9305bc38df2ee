// The O(d) loops of the matrix Dyson equation, vectorised across the indices of diagonal letters.
// torchcnl/polynomial/_dyson.py has the notation. For one index, with t blocks that noise touches:
//
//   B = (1 - C eta)^-1    D = B C    right = B u    left = u* (1 + eta D)
//   g = 1 / (z - level - u* eta right)    G = D + g right left
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "factors.h"
#include "sweep.h"

namespace cnl::cpu::dyson {

constexpr int kMostBlocks = 32;

// Which entries of eta are not zero, and which entries of the summed G the unknowns read. The first
// `cavities` unknowns are square matrices of the given `sides`, two for each Haar letter.
struct Pattern {
  int t, entries, unknowns, cavities;
  const int64_t *entry, *unknown;  // (row, column) of each
  std::vector<int> sides;

  int rows() const { return entries + cavities; }  // of the coupling
  int columns() const { return unknowns + 2; }
};

// One model's indices, padded with indices of no weight. Each run of kPadding has its fields side by
// side, so that a sweep reads one stream. The gradients have the same layout, and more fields.
struct Table {
  int64_t size, width;
  std::vector<double> data;

  Table(int64_t indices, int fields)
      : size((indices + kPadding - 1) / kPadding * kPadding), width(fields), data(2 * fields * size) {}
  // Of the real part; the imaginary one is kPadding further.
  CNL_FN int64_t place(int field, int64_t k) const { return (k / kPadding * width + field) * 2 * kPadding + k % kPadding; }
  void set(int field, int64_t k, Number value) {
    data[place(field, k)] = value.real(), data[place(field, k) + kPadding] = value.imag();
  }
  Number get(int field, int64_t k) const { return {data[place(field, k)], data[place(field, k) + kPadding]}; }
};

// `kWeights` holds an index's count, and in its imaginary part its share of the Cauchy transform.
// u starts at `kVector` and C after it; the gradient by u* comes last.
enum Field { kWeights, kLevel, kVector };
inline int fields(int t) { return kVector + 2 * t + t * t; }

// Where each of a sweep's sums stands. `size` has the moduli of the terms of `trace`, and `g_size`
// those of `g`.
struct Slots {
  int g = 0, g_size = 1, slope = 2, trace = 3, size, outer, products, count;

  CNL_FN Slots(int t, int unknowns, int entries)
      : size(trace + t * t), outer(size + t * t), products(outer + t * t), count(products + unknowns * entries) {}
};

// Complex numbers, one for each of a few indices.
template <int Width>
struct Lanes {
  using S = Simd<Width>;
  using V = typename S::Vector;
  using C = Cx<V>;

  CNL_FN static C spread(Number x) { return {x.real() - V{}, x.imag() - V{}}; }
  CNL_FN static Number total(const C& x) { return {S::total(x.re), S::total(x.im)}; }
  CNL_FN static V modulus(const V& x) {
    using Bits = decltype(x < x);
    return V(Bits(x) & (Bits{} + INT64_MAX));
  }
  CNL_FN static V size(const C& x) { return modulus(x.re) + modulus(x.im); }
  CNL_FN static C invert(const C& x) {
    const V r = 1.0 / (x.re * x.re + x.im * x.im);
    return {x.re * r, -x.im * r};
  }
  CNL_FN static C load(const Table& table, int field, int64_t k) {
    const double* at = table.data.data() + table.place(field, k);
    return {S::load(at), S::load(at + kPadding)};
  }
  CNL_FN static void add(double* to, int64_t stride, const C& x) {
    S::store(to, S::load(to) + x.re), S::store(to + stride, S::load(to + stride) + x.im);
  }
};

// `Fixed` is t if it is known when compiling, and otherwise 0.
template <int Width, int Fixed>
struct Index : Lanes<Width> {
  using L = Lanes<Width>;
  using S = typename L::S;
  using V = typename L::V;
  using C = Cx<V>;
  using L::invert, L::size, L::spread;
  static constexpr int kSide = Fixed ? Fixed : kMostBlocks;

  const Pattern& pattern;
  const Table& table;
  const Number* eta;
  C B[kSide][kSide], D[kSide][kSide], right[kSide], left[kSide], g, weights;

  CNL_FN Index(const Pattern& pattern, const Table& table, const Number* eta) : pattern(pattern), table(table), eta(eta) {}
  CNL_FN int t() const { return Fixed ? Fixed : pattern.t; }
  CNL_FN C load(int field, int64_t k) const { return L::load(table, field, k); }

  CNL_FN void solve(int64_t k, Number z) {
    const int n = t(), matrix = kVector + n;
    C M[kSide][kSide], u[kSide], row[kSide];
    for (int i = 0; i < n; ++i) {
      u[i] = load(kVector + i, k), row[i] = C{};
      for (int j = 0; j < n; ++j) M[i][j] = spread(i == j);
    }
    for (int e = 0; e < pattern.entries; ++e) {
      const int a = int(pattern.entry[2 * e]), b = int(pattern.entry[2 * e + 1]);
      const C value = spread(eta[e]);
      for (int i = 0; i < n; ++i) M[i][b] = M[i][b] - load(matrix + i * n + a, k) * value;
      row[b] = row[b] + conj(u[a]) * value;  // u* eta
    }
    invert(M);
    C denominator = spread(z) - load(kLevel, k);
    for (int i = 0; i < n; ++i) {
      right[i] = C{};
      for (int j = 0; j < n; ++j) {
        right[i] = right[i] + B[i][j] * u[j], D[i][j] = C{};
        for (int l = 0; l < n; ++l) D[i][j] = D[i][j] + B[i][l] * load(matrix + l * n + j, k);
      }
      denominator = denominator - row[i] * right[i];
    }
    for (int j = 0; j < n; ++j) {
      left[j] = conj(u[j]);
      for (int i = 0; i < n; ++i) left[j] = left[j] + row[i] * D[i][j];
    }
    g = invert(denominator), weights = load(kWeights, k);
  }

  // Into B, by Gauss-Jordan elimination. Each lane picks its own pivots.
  CNL_FN void invert(C (&M)[kSide][kSide]) {
    if constexpr (Fixed == 2) {
      const C r = invert(M[0][0] * M[1][1] - M[0][1] * M[1][0]);
      B[0][0] = r * M[1][1], B[1][1] = r * M[0][0], B[0][1] = C{} - r * M[0][1], B[1][0] = C{} - r * M[1][0];
    } else {
      const int n = t();
      for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) B[i][j] = spread(i == j);
      for (int c = 0; c < n; ++c) {
        for (int i = c + 1; i < n; ++i) {
          const auto better = size(M[i][c]) > 4.0 * size(M[c][c]);
          if (!S::total(better ? V{} + 1.0 : V{})) continue;
          for (auto* rows : {M, B})
            for (int j = 0; j < n; ++j) {
              const C x = rows[c][j], y = rows[i][j];
              rows[c][j] = {better ? y.re : x.re, better ? y.im : x.im};
              rows[i][j] = {better ? x.re : y.re, better ? x.im : y.im};
            }
        }
        const C r = invert(M[c][c]);
        for (int j = 0; j < n; ++j) M[c][j] = r * M[c][j], B[c][j] = r * B[c][j];
        for (int i = 0; i < n; ++i) {
          const C factor = M[i][c];
          if (i == c || S::total(size(factor)) == 0) continue;
          for (int j = 0; j < n; ++j) M[i][j] = M[i][j] - factor * M[c][j], B[i][j] = B[i][j] - factor * B[c][j];
        }
      }
    }
  }
};

// Sums over the indices: the transform, its slope in z, G, g^2 right left, and the products
// G[a][i] G[j][b], which are the slopes of unknown (a, b) by entry (i, j).
template <int Fixed>
struct SweepJob {
  const Pattern& pattern;
  const Table& table;
  const Number* eta;
  Number z;
  double* lanes;  // scratch, 8 for each slot
  Number* sums;

  template <int Width>
  CNL_FN void run() const {
    using I = Index<Width, Fixed>;
    using C = typename I::C;
    I at(pattern, table, eta);
    const Slots slot(pattern.t, pattern.unknowns, pattern.entries);
    const int n = at.t();
    std::fill_n(lanes, 2 * Width * slot.count, 0.0);
    for (int64_t k = 0; k < table.size; k += Width) {
      at.solve(k, z);
      C G[I::kSide][I::kSide];
      const auto count = at.weights.re;
      const C weighted = count * at.g, share = at.weights.im * at.g;
      I::add(lanes + 2 * Width * slot.g, Width, share);
      I::add(lanes + 2 * Width * slot.g_size, Width, C{I::modulus(share.re), I::modulus(share.im)});
      I::add(lanes + 2 * Width * slot.slope, Width, share * at.g);
      for (int i = 0; i < n; ++i) {
        const C scaled = at.g * at.right[i];
        for (int j = 0; j < n; ++j) {
          const C pole = scaled * at.left[j];
          double* to = lanes + 2 * Width * (i * n + j);
          G[i][j] = at.D[i][j] + pole;
          I::add(to + 2 * Width * slot.trace, Width, count * G[i][j]);
          I::add(to + 2 * Width * slot.size, Width, C{count * I::size(at.D[i][j]), count * I::size(pole)});
          I::add(to + 2 * Width * slot.outer, Width, weighted * pole);
        }
      }
      double* to = lanes + 2 * Width * slot.products;
      for (int x = 0; x < pattern.unknowns; ++x)
        for (int e = 0; e < pattern.entries; ++e, to += 2 * Width) {
          const int64_t *read = pattern.unknown + 2 * x, *entry = pattern.entry + 2 * e;
          I::add(to, Width, count * (G[read[0]][entry[0]] * G[entry[1]][read[1]]));
        }
    }
    using S = Simd<Width>;
    for (int i = 0; i < slot.count; ++i)
      sums[i] = {S::total(S::load(lanes + 2 * Width * i)), S::total(S::load(lanes + 2 * Width * i + Width))};
  }
};

// Adds to `gradient` the slopes of head * transform + sum_x adjoint[x] unknown[x], with eta held.
template <int Fixed>
struct PullJob {
  const Pattern& pattern;
  const Table& table;
  const Number *eta, *adjoint;
  Number z, head;
  Table& gradient;

  template <int Width>
  CNL_FN void run() const {
    using I = Index<Width, Fixed>;
    using C = typename I::C;
    I at(pattern, table, eta);
    const int n = at.t();
    for (int64_t k = 0; k < table.size; k += Width) {
      at.solve(k, z);
      // With W the adjoint as a matrix: WB, the vectors eta right and left eta, and B' = 1 + eta D.
      C WB[I::kSide][I::kSide], back[I::kSide][I::kSide], down[I::kSide], up[I::kSide], pushed[I::kSide];
      for (int i = 0; i < n; ++i) {
        down[i] = up[i] = pushed[i] = C{};
        for (int j = 0; j < n; ++j) WB[i][j] = C{}, back[i][j] = I::spread(i == j);
      }
      for (int x = 0; x < pattern.unknowns; ++x) {
        const int a = int(pattern.unknown[2 * x]), b = int(pattern.unknown[2 * x + 1]);
        const C w = at.weights.re * I::spread(adjoint[x]);
        pushed[b] = pushed[b] + w * at.right[a];
        for (int j = 0; j < n; ++j) WB[b][j] = WB[b][j] + w * at.B[a][j];
      }
      for (int e = 0; e < pattern.entries; ++e) {
        const int a = int(pattern.entry[2 * e]), b = int(pattern.entry[2 * e + 1]);
        const C value = I::spread(eta[e]);
        down[a] = down[a] + value * at.right[b], up[b] = up[b] + at.left[a] * value;
        for (int j = 0; j < n; ++j) back[a][j] = back[a][j] + value * at.D[b][j];
      }
      C by_level = at.weights.im * I::spread(head), by_u[I::kSide], turned[I::kSide];
      for (int i = 0; i < n; ++i) by_level = by_level + at.left[i] * pushed[i];
      by_level = by_level * (at.g * at.g);
      double* out = gradient.data.data() + gradient.place(0, k);
      constexpr int64_t size = kPadding, stride = 2 * size;
      I::add(out + stride * kLevel, size, by_level);
      for (int i = 0; i < n; ++i) {
        by_u[i] = turned[i] = C{};
        for (int j = 0; j < n; ++j) by_u[i] = by_u[i] + at.left[j] * WB[j][i], turned[i] = turned[i] + back[i][j] * pushed[j];
        by_u[i] = at.g * by_u[i] + by_level * up[i], turned[i] = at.g * turned[i];
        I::add(out + stride * (kVector + i), size, by_u[i]);
        I::add(out + stride * (kVector + n + n * n + i), size, turned[i] + by_level * down[i]);
      }
      for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) {
          C total = by_u[i] * down[j] + up[i] * turned[j];
          for (int l = 0; l < n; ++l) total = total + back[j][l] * WB[l][i];
          I::add(out + stride * (kVector + n + i * n + j), size, total);
        }
    }
  }
};

}  // namespace cnl::cpu::dyson
