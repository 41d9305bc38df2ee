// One model's atoms laid out for SIMD, and the O(d) loops over them.
#pragma once

#include <cstring>
#include <vector>

#include "../equations.h"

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

struct OneThread {
  CNL_FN int64_t first() const { return 0; }
  CNL_FN int64_t size() const { return 1; }
  CNL_FN double sum(double x) const { return x; }
  CNL_FN double max(double x) const { return x; }
};

// Runs of equal atoms are merged, and so are all zeros. The arrays are padded with weightless
// copies of the last atom to a whole number of vectors.
struct Atoms {
  static constexpr int64_t kPadding = 4;

  std::vector<double> position, weight;
  std::vector<int64_t> slot;  // where each parameter went
  int64_t size = 0, row = -1;
  Shape<double> shape;

  explicit Atoms(int64_t atoms) : position(atoms + kPadding), weight(atoms + kPadding), slot(atoms) {}

  template <class Eq, class IO>
  CNL_FN void load(const Problem<IO>& problem, int64_t model) {
    if (row == model) return;
    row = model;
    shape = summarize<Eq, double>(problem, row, OneThread{});
    const double per_d = 1 / problem.d;
    int64_t used = 0, zero = -1;
    for (int64_t k = 0, at = row * problem.atoms; k < problem.atoms; ++k, ++at) {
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
    size = used;
  }
};

// With Keep, the reciprocals are left in `kept` for `scatter`.
template <int Width, bool Keep = false>
CNL_FN Sweep<double> sweep(const Atoms& atoms, Cx<double> w, double per_length, double* kept = nullptr) {
  using S = Simd<Width>;
  const double *position = atoms.position.data(), *weight = atoms.weight.data();
  const double y2 = w.im * w.im;
  Sums<typename S::Vector> sums;
  for (int64_t k = 0, size = atoms.size; k < size; k += Width) {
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
CNL_FN void scatter(const Atoms& atoms, Cx<double> w, double per_length, Cx<double> v,
                    const double* kept, double* total) {
  using S = Simd<Width>;
  const double* position = atoms.position.data();
  for (int64_t k = 0, size = atoms.size; k < size; k += Width) {
    const auto x = w.re - per_length * S::load(position + k);
    S::store(total + k, S::load(total + k) + pull(v, w.im, x, S::load(kept + k)));
  }
}

}  // namespace cnl::cpu
