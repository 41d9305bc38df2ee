// All Lanczos steps on narrow Gram matrices, whose products are too small to pay for a call to BLAS.
#pragma once

#include <algorithm>

#include "../penalty.h"

namespace cnl::cpu {

template <class T>
struct NarrowLanczos {
  int64_t batch, d, probes;
  const T* grams;
  LanczosStep<T> first;

  template <int, class Team>
  CNL_FN void run(Team team, int64_t row) const {
    for (LanczosStep<T> at = first; at.step < at.steps; ++at.step) {
      multiply(grams + row * d * d, at.basis + (row * at.steps + at.step) * at.size, at.product + row * at.size);
      at.template run<0>(team, row);
    }
  }

  // Four probes share each pair of the Gram matrix's rows. At the ends, the last ones repeat.
  CNL_FN void multiply(const T* gram, const T* q, T* r) const {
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
};

}  // namespace cnl::cpu
