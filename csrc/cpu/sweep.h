// The O(d) loops over a model's atoms.
#pragma once

#include <cstring>

#include "atoms.h"

namespace cnl::cpu {

template <int Width> struct VectorOf;
template <> struct VectorOf<2> { typedef double type __attribute__((vector_size(16))); };
template <> struct VectorOf<4> { typedef double type __attribute__((vector_size(32))); };

template <int Width>
struct Simd {
  using Vector = typename VectorOf<Width>::type;

  CNL_FN static Vector load(const double* from) {
    Vector v;
    std::memcpy(&v, from, sizeof v);
    return v;
  }
  CNL_FN static void store(double* to, const Vector& v) { std::memcpy(to, &v, sizeof v); }
  CNL_FN static double total(const Vector& v) {
    if constexpr (Width == 4) return (v[0] + v[2]) + (v[1] + v[3]);
    else return v[0] + v[1];
  }
};

// With Keep, the reciprocals are left in `kept` for `scatter`.
template <int Width, bool Keep = false>
CNL_FN Sweep<double> sweep(const Terms& atoms, Cx<double> w, double per_length, double* kept = nullptr) {
  using S = Simd<Width>;
  const double *position = atoms.position.data(), *weight = atoms.weight.data();
  const double y2 = w.im * w.im;
  Sums<typename S::Vector> sums;
  int64_t k = 0;
  // Division is the slow step, so two vectors share one: 1 / a = b / (a b).
  for (const int64_t pairs = atoms.size - Width; k < pairs; k += 2 * Width) {
    const auto x0 = w.re - per_length * S::load(position + k);
    const auto x1 = w.re - per_length * S::load(position + k + Width);
    const auto square0 = x0 * x0 + y2, square1 = x1 * x1 + y2, shared = 1.0 / (square0 * square1);
    const auto r0 = square1 * shared, r1 = square0 * shared;
    sums.add(S::load(weight + k), x0, r0);
    sums.add(S::load(weight + k + Width), x1, r1);
    if constexpr (Keep) S::store(kept + k, r0), S::store(kept + k + Width, r1);
  }
  if (k < atoms.size) {
    const auto x = w.re - per_length * S::load(position + k);
    const auto r = 1.0 / (x * x + y2);
    sums.add(S::load(weight + k), x, r);
    if constexpr (Keep) S::store(kept + k, r);
  }
  return finish<double>(
      {S::total(sums.r), S::total(sums.xr), S::total(sums.rr), S::total(sums.xrr)}, w.im);
}

// total[k] += Re(v / (w - t_k)^2), without a division.
template <int Width>
CNL_FN void scatter(Terms& atoms, Cx<double> w, double per_length, Cx<double> v, const double* kept) {
  using S = Simd<Width>;
  const double* position = atoms.position.data();
  double* total = atoms.total.data();
  for (int64_t k = 0, size = atoms.size; k < size; k += Width) {
    const auto x = w.re - per_length * S::load(position + k);
    S::store(total + k, S::load(total + k) + pull(v, w.im, x, S::load(kept + k)));
  }
}

}  // namespace cnl::cpu
