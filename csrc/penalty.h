// The fused form of SpectrumPenalty, for the CPU and CUDA: a step of _loss/lanczos.py, and the cost
// of _loss/target.py with its gradient. A *team* is one thread or a warp, and takes one matrix.
#pragma once

#include "problem.h"

#if defined(__CUDACC__)
#define CNL_VECTORISED_SUM
#else
#define CNL_VECTORISED_SUM _Pragma("omp simd reduction(+ : total)")
#endif

namespace cnl {

template <class T, class Team>
CNL_FN T inner(Team team, const T* x, const T* y, int64_t n) {
  T total = 0;
  CNL_VECTORISED_SUM
  for (int64_t k = team.first(); k < n; k += team.size()) total += x[k] * y[k];
  return team.sum(total);
}

// Entry k of every vector is one lane's, so these need no `sync` between them.
template <class T, class Team>
CNL_FN void add(Team team, T* __restrict__ to, T factor, const T* __restrict__ x, int64_t n) {
  for (int64_t k = team.first(); k < n; k += team.size()) to[k] += factor * x[k];
}

template <class T, class Team>
CNL_FN void assign(Team team, T* to, T factor, const T* x, int64_t n) {
  for (int64_t k = team.first(); k < n; k += team.size()) to[k] = factor * x[k];
}

// The sum of `count` rows, `stride` apart, times factors that are `step` apart. Four go in one pass.
template <class T, class Team>
CNL_FN void combine(Team team, T* __restrict__ to, const T* factors, int64_t step, const T* __restrict__ rows,
                    int64_t stride, int64_t count, int64_t n) {
  assign(team, to, factors[0], rows, n);
  int64_t i = 1;
  for (; i + 4 <= count; i += 4) {
    const T *x = rows + i * stride, a = factors[i * step], b = factors[(i + 1) * step];
    const T c = factors[(i + 2) * step], d = factors[(i + 3) * step];
    for (int64_t k = team.first(); k < n; k += team.size())
      to[k] += (a * x[k] + b * x[k + stride]) + (c * x[k + 2 * stride] + d * x[k + 3 * stride]);
  }
  for (; i < count; ++i) add(team, to, factors[i * step], rows + i * stride, n);
}

template <class T>
struct LanczosStep {
  int64_t batch, steps, size, step;
  T* product;  // (batch, size): of the matrix with this step's vector. It is overwritten
  T* basis;    // (batch, steps, size)
  T* small;    // (batch, steps, steps): the tridiagonal matrix

  template <int, class Team>
  CNL_FN void run(Team team, int64_t row) const {
    T *r = product + row * size, *q = basis + (row * steps + step) * size;
    T* diagonal = small + (row * steps + step) * steps + step;
    const T along = inner(team, q, r, size);
    if (team.leads()) *diagonal = along;
    if (step + 1 == steps) return;
    add(team, r, -along, q, size);
    if (step) add(team, r, -diagonal[-1], q - size, size);
    // At an orthogonal matrix nothing is left, and the later nodes get no weight.
    const T length = std::sqrt(inner(team, r, r, size));
    if (team.leads()) diagonal[1] = diagonal[steps] = length;
    assign(team, q + size, length > 0 ? 1 / length : T(0), r, size);
  }

  template <class Device>
  void run_on(const Device& device) const { device.template each<0>(*this); }
};

// The cost of a symmetric matrix's eigenvalues. They weigh the same, or as in its Gauss rule.
template <class T>
struct SpectralCost {
  static constexpr int kWidest = 96, kMostSweeps = 60;
  CNL_FN static int64_t work_per_matrix(int64_t n) { return n * (2 * n + 4); }

  int64_t batch, n, nodes;
  bool is_rule;
  T scale, blur, far;  // a scale of 0 leaves the size free
  T resolution;        // of the products that made the matrix
  const T* sizes;      // what the matrices were divided by. Without them, an extreme one costs NaN
  const T* target;     // the rows of `Target`, each with `nodes` entries
  T* matrices;         // (batch, n, n); each becomes the gradient by itself
  T *work, *cost;

  template <int, class Team>
  CNL_FN void run(Team team, int64_t row) const {
    T *A = matrices + row * n * n, *Z = work + row * work_per_matrix(n), *middle = Z + n * n;
    T *x = middle + n * n, *weight = x + n, *f = weight + n, *slope = f + n;
    T diagonal[kWidest], beside[kWidest];  // every lane has its own copy
    reduce(team, A, Z, x, f, diagonal, beside);
    const bool converged = diagonalize(team, Z, diagonal, beside);
    team.sync();
    for (int64_t i = team.first(); i < n; i += team.size())
      x[i] = diagonal[i], weight[i] = is_rule ? Z[i * n] * Z[i * n] : T(1) / n;
    const T mean = inner(team, x, weight, n), total = integrate(team, row, mean, x, weight, f, slope);
    const bool good = converged && is_finite(mean + total + inner(team, slope, weight, n)) &&
                      (sizes || (mean > T(1e-12) && mean < T(1e12)));
    if (team.leads()) cost[row] = good ? total : T(NAN);
    team.sync();

    // In a rule the weights move too, and the gradient holds the divided differences of f.
    const T near = std::sqrt(resolution) / n * magnitude(mean);
    for (int64_t i = 0; i < n; ++i) {
      assign(team, middle + i * n, good ? weight[i] * slope[i] : T(NAN), Z + i * n, n);
      for (int64_t j = 0; j < n && is_rule; ++j) {
        const T gap = x[i] - x[j], between = magnitude(gap) > near ? (f[i] - f[j]) / gap : (slope[i] + slope[j]) / 2;
        if (j != i) add(team, middle + i * n, Z[i * n] * Z[j * n] * between, Z + j * n, n);
      }
    }
    for (int64_t i = 0; i < n; ++i) combine(team, A + i * n, Z + i, n, middle, n, n, n);
  }

  // Householder's reflections, I - v v', make A tridiagonal. Z is their product.
  template <class Team>
  CNL_FN void reduce(Team team, T* A, T* Z, T* v, T* u, T* diagonal, T* beside) const {
    for (int64_t i = 0; i < n; ++i)
      for (int64_t k = team.first(); k < n; k += team.size()) Z[i * n + k] = i == k;
    for (int64_t m = n - 1; m >= 0; --m) {
      team.sync();
      const T* last = A + m * n;
      diagonal[m] = last[m];
      if (m == 0) break;
      const T rest = inner(team, last, last, m - 1), pivot = beside[m - 1] = last[m - 1];
      if (!(rest > T(sizeof(T) == 8 ? 1e-200 : 1e-30))) continue;
      const T length = beside[m - 1] = -std::copysign(std::sqrt(rest + pivot * pivot), pivot);
      const T per = 1 / std::sqrt(length * (length - pivot));
      for (int64_t k = team.first(); k < m; k += team.size()) v[k] = per * (last[k] - (k == m - 1) * length);
      team.sync();
      combine(team, u, v, 1, Z, n, m, n);
      for (int64_t i = 0; i < m; ++i) add(team, Z + i * n, -v[i], u, n);
      combine(team, u, v, 1, A, n, m, m);
      add(team, u, -inner(team, u, v, m) / 2, v, m);
      team.sync();
      for (int64_t i = 0; i < m; ++i) {
        const T own_v = v[i], own_u = u[i];
        for (int64_t k = team.first(); k < m; k += team.size()) A[i * n + k] -= own_v * u[k] + own_u * v[k];
      }
    }
  }

  // Implicit QR steps with Wilkinson's shift, which leave the eigenvectors in the rows of Z.
  template <class Team>
  CNL_FN bool diagonalize(Team team, T* Z, T* diagonal, T* beside) const {
    T small = 0;
    for (int64_t i = 0; i < n; ++i) small = larger(small, magnitude(diagonal[i]));
    small *= T(sizeof(T) == 8 ? 1e-16 : 6e-8);
    for (int64_t end = n - 1, sweeps = 0; end > 0;) {
      int64_t first = end;
      while (first > 0 && magnitude(beside[first - 1]) > small) --first;
      if (first == end) {
        --end, sweeps = 0;
        continue;
      }
      if (++sweeps > kMostSweeps) return false;
      const T half = (diagonal[end - 1] - diagonal[end]) / 2, e = beside[end - 1];
      const T shift = diagonal[end] - e * e / (half + std::copysign(std::sqrt(half * half + e * e), half));
      T x = diagonal[first] - shift, bulge = beside[first];
      for (int64_t i = first; i < end; ++i) {
        const T length = std::sqrt(x * x + bulge * bulge);
        const T c = length > small ? x / length : 1, s = length > small ? bulge / length : 0;
        if (i > first) beside[i - 1] = length > small ? length : x;
        const T turned = s * (diagonal[i + 1] - diagonal[i]) + 2 * c * beside[i];
        diagonal[i] += s * turned, diagonal[i + 1] -= s * turned;
        x = beside[i] = c * turned - beside[i];
        if (i + 1 < end) bulge = s * beside[i + 1], beside[i + 1] *= c;
        T *upper = Z + i * n, *lower = upper + n;
        for (int64_t k = team.first(); k < n; k += team.size()) {
          const T mixed = c * upper[k] + s * lower[k];
          lower[k] = c * lower[k] - s * upper[k], upper[k] = mixed;
        }
      }
    }
    return true;
  }

  // `Target.cost`. To first order it changes as the sum of `weight f(x)`, and `slope` is f'.
  template <class Team>
  CNL_FN T integrate(Team team, int64_t row, T mean, const T* x, const T* weight, T* f, T* slope) const {
    const T *centre = target, *height = centre + nodes, *base = height + nodes, *tilt = base + nodes;
    const T *mass = tilt + nodes, middle = mass[nodes], radius = mass[2 * nodes], tiny = T(1e-37);
    const T size = sizes ? sizes[row] : T(1), factor = scale ? (size / scale) * (size / scale) : mean > 0 ? 1 / mean : 1;
    for (int64_t i = team.first(); i < n; i += team.size()) {
      const T root = std::sqrt(larger(x[i] * factor, T(0)) + blur * blur);
      const T beyond = larger(magnitude(root - middle) - radius, T(0)), length = std::sqrt(beyond * beyond + 1);
      f[i] = far * (length - 1), slope[i] = std::copysign(far * beyond / length, root - middle) / (2 * root);
    }
    T cost = inner(team, f, weight, n);
    for (int64_t j = 0; j < nodes; ++j) {
      const T c = centre[j], h = height[j], b = base[j], t = tilt[j];
      T total = 0;
      CNL_VECTORISED_SUM
      for (int64_t i = team.first(); i < n; i += team.size()) {
        const T y = larger(x[i] * factor, T(0));
        total += weight[i] * (b + t * y) / ((y - c) * (y - c) + h);
      }
      const T q = larger(team.sum(total), tiny), m = larger(mass[j], tiny), pull = std::log(q / m);
      cost += q * pull - q + m;
      for (int64_t i = team.first(); i < n; i += team.size()) {
        const T y = larger(x[i] * factor, T(0)), inverse = 1 / ((y - c) * (y - c) + h), share = (b + t * y) * inverse;
        f[i] += pull * share, slope[i] += pull * (t - 2 * share * (y - c)) * inverse;
      }
    }
    T by_mean = 0;
    for (int64_t i = team.first(); i < n; i += team.size()) {
      slope[i] *= x[i] < 0 ? 0 : factor;
      if (!scale && mean > 0) by_mean -= weight[i] * slope[i] * x[i] / mean;
    }
    by_mean = team.sum(by_mean);
    for (int64_t i = team.first(); i < n; i += team.size()) f[i] += by_mean * x[i], slope[i] += by_mean;
    return cost;
  }

  template <class Device>
  void run_on(const Device& device) const { device.template each<0>(*this); }
};

}  // namespace cnl
