// SpectrumPenalty of one Gram matrix, with its gradient: _loss/lanczos.py and _loss/target.py in one.
#pragma once

#include <cfloat>
#include <vector>

#include "eigen.h"

namespace cnl::cpu {

constexpr int kMostSteps = 16;

template <class T>
struct PenaltyJob {
  int64_t d, probes, steps, nodes;
  double unit, blur, far;  // `unit` multiplies the eigenvalues; 0 divides them by their mean
  const T* gram;
  const double* target;  // the rows of `Target`, each with `nodes` entries
  T* basis;              // (steps, probes, d); the first step's probes are given
  T* pulled;             // the same shape; the gradient by the Gram matrix is basis' pulled
  double* cost;

  using Small = double[kMostSteps][kMostSteps];

  template <int>
  CNL_FN void run() const {
    Small A = {}, U = {}, by_rule;
    lanczos(A);
    diagonalize(A, U);
    double x[kMostSteps], weight[kMostSteps], f[kMostSteps], slope[kMostSteps], mean = 0;
    for (int i = 0; i < steps; ++i) x[i] = A[i][i], weight[i] = U[0][i] * U[0][i], mean += weight[i] * x[i];
    integrand(x, weight, mean, f, slope);

    // The gradient by the tridiagonal matrix holds the integrand's divided differences.
    const double near = std::sqrt(sizeof(T) == 4 ? FLT_EPSILON : DBL_EPSILON) / steps * mean;
    for (int i = 0; i < steps; ++i)
      for (int j = 0; j < steps; ++j) {
        const double gap = x[i] - x[j];
        A[i][j] = U[0][i] * U[0][j] * (magnitude(gap) > near ? (f[i] - f[j]) / gap : (slope[i] + slope[j]) / 2);
      }
    for (int i = 0; i < steps; ++i)
      for (int j = 0; j < steps; ++j) by_rule[i][j] = dot(U[i], A[j], steps);
    const int64_t size = probes * d;
    std::fill_n(pulled, steps * size, T(0));
    for (int i = 0; i < steps; ++i)
      for (int j = 0; j < steps; ++j) add(pulled + i * size, dot(by_rule[i], U[j], steps), basis + j * size);
  }

  CNL_FN void add(T* to, T factor, const T* from) const {
#pragma omp simd
    for (int64_t i = 0; i < probes * d; ++i) to[i] += factor * from[i];
  }

  CNL_FN T inner(const T* a, const T* b) const {
    T total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t i = 0; i < probes * d; ++i) total += a[i] * b[i];
    return total;
  }

  // Four probes share each pair of the Gram matrix's rows. At the ends, the last ones repeat.
  CNL_FN void multiply(const T* q, T* r) const {
    for (int64_t p = 0; p < probes; p += 4) {
      const auto row = [&](int64_t k) { return std::min(p + k, probes - 1) * d; };
      const T *q0 = q + row(0), *q1 = q + row(1), *q2 = q + row(2), *q3 = q + row(3);
      for (int64_t i = 0; i < d; i += 2) {
        const int64_t j = std::min(i + 1, d - 1);
        const T *g = gram + i * d, *h = gram + j * d;
        T a0 = 0, a1 = 0, a2 = 0, a3 = 0, b0 = 0, b1 = 0, b2 = 0, b3 = 0;
#pragma omp simd reduction(+ : a0, a1, a2, a3, b0, b1, b2, b3)
        for (int64_t k = 0; k < d; ++k) {
          a0 += q0[k] * g[k], a1 += q1[k] * g[k], a2 += q2[k] * g[k], a3 += q3[k] * g[k];
          b0 += q0[k] * h[k], b1 += q1[k] * h[k], b2 += q2[k] * h[k], b3 += q3[k] * h[k];
        }
        r[row(0) + i] = a0, r[row(1) + i] = a1, r[row(2) + i] = a2, r[row(3) + i] = a3;
        r[row(0) + j] = b0, r[row(1) + j] = b1, r[row(2) + j] = b2, r[row(3) + j] = b3;
      }
    }
  }

  CNL_FN void lanczos(Small& A) const {
    const int64_t size = probes * d;
    for (int i = 0; i < steps; ++i) {
      const T* q = basis + i * size;
      T* r = i + 1 < steps ? basis + (i + 1) * size : pulled;
      multiply(q, r);
      A[i][i] = inner(q, r);
      if (i + 1 == steps) break;
      add(r, -A[i][i], q);
      if (i) add(r, -A[i][i - 1], q - size);
      const T length = std::sqrt(inner(r, r)), scale = length > 0 ? 1 / length : 0;
      A[i][i + 1] = A[i + 1][i] = length;
      for (int64_t k = 0; k < size; ++k) r[k] *= scale;
    }
  }

  // Jacobi's rotations leave the eigenvalues on A's diagonal, and the vectors in U's columns.
  CNL_FN void diagonalize(Small& A, Small& U) const {
    for (int i = 0; i < steps; ++i) U[i][i] = 1;
    for (bool turned = true; turned;) {
      turned = false;
      for (int i = 0; i < steps; ++i)
        for (int j = i + 1; j < steps; ++j) {
          if (!(magnitude(A[i][j]) > kEpsilon * (magnitude(A[i][i]) + magnitude(A[j][j])))) continue;
          const double lean = (A[j][j] - A[i][i]) / (2 * A[i][j]);
          const double t = 1 / (lean + std::copysign(std::sqrt(lean * lean + 1), lean));
          const double c = 1 / std::sqrt(t * t + 1), s = t * c;
          const auto turn = [&](double& a, double& b) {
            const double first = c * a - s * b;
            b = s * a + c * b, a = first;
          };
          for (int k = 0; k < steps; ++k) turn(A[k][i], A[k][j]), turn(U[k][i], U[k][j]);
          for (int k = 0; k < steps; ++k) turn(A[i][k], A[j][k]);
          A[i][j] = A[j][i] = 0, turned = true;
        }
    }
  }

  // Sets the cost. To first order it changes as the sum of `weight f(x)`, and `slope` is f'.
  CNL_FN void integrand(const double* x, const double* weight, double mean, double* f, double* slope) const {
    const double *centre = target, *height = centre + nodes, *base = height + nodes, *tilt = base + nodes;
    const double *mass = tilt + nodes, middle = mass[nodes], radius = mass[2 * nodes];
    const double factor = unit ? unit : 1 / mean;
    double y[kMostSteps], total = 0;
    for (int i = 0; i < steps; ++i) {
      y[i] = std::max(x[i] * factor, 0.0);
      const double root = std::sqrt(y[i] + blur * blur);
      const double beyond = std::max(magnitude(root - middle) - radius, 0.0), length = std::sqrt(beyond * beyond + 1);
      f[i] = far * (length - 1), total += weight[i] * f[i];
      slope[i] = std::copysign(far * beyond / length, root - middle) / (2 * root);
    }
    for (int64_t n = 0; n < nodes; ++n) {
      double share[kMostSteps], inverse[kMostSteps], q = 0;
      for (int i = 0; i < steps; ++i) {
        inverse[i] = 1 / ((y[i] - centre[n]) * (y[i] - centre[n]) + height[n]);
        share[i] = (base[n] + tilt[n] * y[i]) * inverse[i], q += weight[i] * share[i];
      }
      q = std::max(q, DBL_MIN);
      const double m = std::max(mass[n], DBL_MIN), pull = std::log(q) - std::log(m);
      total += q * pull - q + m;
      for (int i = 0; i < steps; ++i)
        f[i] += pull * share[i], slope[i] += pull * (tilt[n] - 2 * share[i] * (y[i] - centre[n])) * inverse[i];
    }
    double by_mean = 0;
    for (int i = 0; i < steps; ++i) {
      slope[i] *= x[i] < 0 ? 0 : factor;
      if (!unit) by_mean -= weight[i] * slope[i] * x[i] / mean;
    }
    for (int i = 0; i < steps; ++i) f[i] += by_mean * x[i], slope[i] += by_mean;
    *cost = total;
  }
};

}  // namespace cnl::cpu
