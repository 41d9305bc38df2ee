// Each model's fixed-point equation in one complex unknown, and its implicit derivatives.
// docs/method.md derives them. All quantities are in the units of one point (see `Units`).
#pragma once

#include "problem.h"

namespace cnl {

// A *sweep* is one sum over the model's atoms t_k: S(w) = sum_k c_k / (w - t_k), and its
// derivative.
template <class T>
struct Sweep {
  Cx<T> S, dS;
};

// The four real sums that make a sweep, with x = Re w - t_k and r = 1 / |w - t_k|^2.
// V is a scalar or a SIMD vector.
template <class V>
struct Sums {
  V r{}, xr{}, rr{}, xrr{};

  CNL_FN void add(const V& c, const V& x, const V& reciprocal) {
    const V cr = c * reciprocal, cxr = cr * x;
    r += cr;
    xr += cxr;
    rr += cr * reciprocal;
    xrr += cxr * reciprocal;
  }
};

template <class T>
CNL_FN Sweep<T> finish(const Sums<T>& s, T y) {
  return {{s.xr, -y * s.r}, {2 * y * y * s.rr - s.r, 2 * y * s.xrr}};
}

// Re(v / (x + iy)^2), given r = 1 / (x^2 + y^2): one atom's share of one point's gradient.
template <class V, class T>
CNL_FN V pull(Cx<T> v, T y, const V& x, const V& r) {
  return r * (v.re + r * (x * (2 * y * v.im) - 2 * y * y * v.re));
}

// Where a model's spectrum lies, in the user's units. `reach` bounds |eigenvalue|.
template <class T>
struct Shape {
  T mean, spread, reach;
};

// sum_k c_k (t_k / top)^n for n = 1, 2, with top = max_k |t_k| so that nothing overflows.
template <class T>
struct Moments {
  T top, first, second;
};

// A point's own unit of length: the geometric mean of |z| and the spectrum's reach keeps
// both, and their fourth powers, in range.
template <class T>
struct Units {
  T per_length, sigma2, kappa;

  CNL_FN static Units of(Cx<T> z, T reach, T sigma, T kappa) {
    const T size = magnitude(z);
    return scaled(T(1) / (size * std::sqrt(larger(reach / size, T(1)))), sigma, kappa);
  }

  CNL_FN static Units scaled(T per_length, T sigma, T kappa) {
    return {per_length, sigma * per_length * sigma, kappa};
  }
};

// The residual f, its derivative J, and the size of the terms whose rounding reaches f.
template <class T>
struct Residual {
  Cx<T> f, J;
  T terms;
};

// dG/dt_k = c_k * atom / (w - t_k)^2.
template <class T>
struct Derivatives {
  Cx<T> z, sigma2, atom;
};

// What the models whose unknown is G itself have in common.
struct SolvesForG {
  static constexpr int kHalfPlane = -1;  // the sign of Im(unknown)
  template <class T> CNL_FN static Cx<T> convert(Cx<T> x) { return x; }
  template <class T> CNL_FN static T weight(T, T c) { return c; }
};

struct SignalPlusNoise : SolvesForG {
  template <class T> CNL_FN static T atom(T a) { return a * a; }
  template <class T> CNL_FN static T atom_slope(T a) { return 2 * a; }

  template <class T> CNL_FN static Shape<T> shape(Moments<T> m, T sigma, T kappa) {
    const T edge = std::sqrt(m.top) + magnitude(sigma) * (1 + std::sqrt(kappa));
    const T reach = edge * edge;
    if (reach == 0) return {0, 0, 0};
    const T t = m.top / reach, s = sigma * sigma / reach;
    const T variance =
        t * t * larger(m.second - m.first * m.first, T(0)) + s * (2 * t * m.first + s * kappa);
    return {reach * (t * m.first + s * kappa), reach * std::sqrt(variance), reach};
  }

  template <class T> CNL_FN static Cx<T> pole(Cx<T> G, Cx<T> z, Units<T> u) {
    const Cx<T> beta = T(1) - u.sigma2 * G;
    return beta * (beta * z - u.sigma2 * (u.kappa - 1));
  }

  template <class T>
  CNL_FN static Residual<T> residual(Cx<T> G, Cx<T> z, Units<T> u, Sweep<T> s) {
    const T shift = u.sigma2 * (u.kappa - 1);
    const Cx<T> beta = T(1) - u.sigma2 * G, bz = beta * z, bdS = beta * s.dS;
    return {G - beta * s.S, u.sigma2 * (s.S + bdS * (T(2) * bz - shift)) + T(1),
            magnitude(G) + magnitude(bdS) * (magnitude(bz) + shift)};
  }

  // The physical root is the Cauchy transform of a measure on [0, inf).
  template <class T> CNL_FN static bool physical(Cx<T> G, Cx<T> z, Units<T> u, T slack) {
    const T left = z.re * G.im, right = z.im * G.re;
    const Cx<T> beta = T(1) - u.sigma2 * G;  // beside a hard edge, Im w is a difference of large terms
    return (G.im < 0) & (beta.re > 0) & (pole(G, z, u).im > -slack * (beta.re * beta.re * z.im)) &
           (left + right <= slack * (magnitude(left) + magnitude(right)));
  }

  template <class T>
  CNL_FN static Derivatives<T> derivatives(Cx<T> G, Cx<T> z, Units<T> u, Sweep<T> s) {
    const Cx<T> beta = T(1) - u.sigma2 * G, bdS = beta * s.dS;
    const Cx<T> w_beta = T(2) * (beta * z) - u.sigma2 * (u.kappa - 1);
    const Cx<T> per_J = inverse(residual(G, z, u, s).J);
    return {beta * beta * bdS * per_J,
            T(-1) * ((G * s.S + bdS * (G * w_beta + (u.kappa - 1) * beta)) * per_J), beta * per_J};
  }
};

// The unknown is u = 1 / G. With weights c_k b_k the equation is z = u (1 + S(u)), which keeps
// its relative accuracy as u goes to 0.
struct CompoundWishart {
  static constexpr int kHalfPlane = 1;
  template <class T> CNL_FN static Cx<T> convert(Cx<T> x) { return inverse(x); }
  template <class T> CNL_FN static T weight(T b, T c) { return b * c; }
  template <class T> CNL_FN static T atom(T b) { return b; }
  template <class T> CNL_FN static T atom_slope(T) { return 1; }

  template <class T> CNL_FN static Shape<T> shape(Moments<T> m, T, T kappa) {
    const T edge = 1 + std::sqrt(kappa);
    return {m.top * m.first, m.top * std::sqrt(m.second), m.top * edge * edge};
  }

  template <class T> CNL_FN static Cx<T> pole(Cx<T> x, Cx<T>, Units<T>) { return x; }

  template <class T>
  CNL_FN static Residual<T> residual(Cx<T> x, Cx<T> z, Units<T> u, Sweep<T> s) {
    // The weights hold b in the user's units.
    const Cx<T> S = u.per_length * s.S, xdS = x * (u.per_length * s.dS);
    return {x * (S + T(1)) - z, S + xdS + T(1),
            magnitude(x) * (1 + magnitude(S) + magnitude(xdS))};
  }

  template <class T> CNL_FN static bool physical(Cx<T> x, Cx<T>, Units<T>, T) { return x.im > 0; }

  template <class T>
  CNL_FN static Derivatives<T> derivatives(Cx<T> x, Cx<T> z, Units<T> u, Sweep<T> s) {
    const Cx<T> G = inverse(x), per_J = inverse(residual(x, z, u, s).J);
    return {T(-1) * (G * G * per_J), {0, 0}, per_J};
  }
};

// An observed spectrum: G = S(z), which one sweep settles.
struct Empirical : SolvesForG {
  template <class T> CNL_FN static T atom(T t) { return t; }
  template <class T> CNL_FN static T atom_slope(T) { return 1; }
  template <class T> CNL_FN static Shape<T> shape(Moments<T> m, T, T) { return {0, m.top, m.top}; }
  template <class T> CNL_FN static Cx<T> pole(Cx<T>, Cx<T> z, Units<T>) { return z; }

  template <class T>
  CNL_FN static Derivatives<T> derivatives(Cx<T>, Cx<T>, Units<T>, Sweep<T> s) {
    return {s.dS, {0, 0}, {1, 0}};
  }
};

template <class F>
inline void with_model(Model model, F&& run) {
  if (model == kSignalPlusNoise) run(SignalPlusNoise{});
  else if (model == kCompoundWishart) run(CompoundWishart{});
  else run(Empirical{});
}

// The shape of model `row`; its reach is NaN if a parameter is not finite. `team` says which
// atoms this thread visits and combines the threads' partial results.
template <class Eq, class T, class IO, class Team>
CNL_FN Shape<T> summarize(const Problem<IO>& problem, int64_t row, Team team) {
  const int64_t base = row * problem.atoms;
  T top = 0, first = 0, second = 0;
  for (int64_t k = team.first(); k < problem.atoms; k += team.size())
    top = larger(top, magnitude(Eq::atom(T(problem.theta[base + k]))));
  top = team.max(top);
  const T per_top = top > 0 ? 1 / top : 0;
  for (int64_t k = team.first(); k < problem.atoms; k += team.size()) {
    const T t = Eq::atom(T(problem.theta[base + k])) * per_top, ct = problem.count(base + k) * t;
    first += ct;
    second += ct * t;
  }
  const Moments<T> moments{top, team.sum(first) / T(problem.d), team.sum(second) / T(problem.d)};
  Shape<T> shape = Eq::shape(moments, T(problem.noise(row)), T(problem.p / problem.d));
  if (!is_finite(moments.second + shape.reach)) shape.reach = T(NAN);
  return shape;
}

// One point of the backward pass: where to sweep, and the gradients that follow from the sweep.
template <class Eq, class T>
struct Adjoint {
  Units<T> units;
  Cx<T> z, x;

  CNL_FN static Adjoint of(Cx<T> point, Cx<T> G, T reach, T sigma, T kappa) {
    const Units<T> units = Units<T>::of(point, reach, sigma, kappa);
    return {units, units.per_length * point, Eq::convert((1 / units.per_length) * G)};
  }

  CNL_FN Cx<T> pole() const { return Eq::pole(x, z, units); }

  // Each derivative times conj(grad), back in the user's units.
  CNL_FN Derivatives<T> weigh(Sweep<T> sweep, Cx<T> grad) const {
    const Derivatives<T> dG = Eq::derivatives(x, z, units, sweep);
    const T per = units.per_length;
    const Cx<T> g = per * conj(grad);
    return {per * (g * dG.z), per * (g * dG.sigma2), per * (g * dG.atom)};
  }
};

}  // namespace cnl
