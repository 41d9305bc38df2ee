// Sums over the residual Y - scores * vectors of a batch of matrices, without storing it.
#pragma once

#include <vector>

#include "eigen.h"

namespace cnl::cpu {

struct ResidualJob {
  int64_t p, d, k;
  const double *Y, *scores, *vectors;  // p x d, p x k and k x d
  double* out;                         // each row's energy, each column's, and neighbours' products down and across
  double* scratch;

  static int64_t scratch_size(int64_t d) { return 2 * d + 16; }

  template <int>
  CNL_FN void run() const {
    double *row = scratch, *above = scratch + d, *columns = out + p, down = 0, across = 0;
    std::fill_n(above, d, 0.0);
    std::fill_n(columns, d, 0.0);
    for (int64_t i = 0; i < p; ++i, std::swap(row, above)) {
      std::copy_n(Y + i * d, d, row);
      int64_t c = 0;
      for (; c + 4 <= k; c += 4) {
        const double *s = scores + i * k + c, *v = vectors + c * d, s0 = s[0], s1 = s[1], s2 = s[2], s3 = s[3];
#pragma omp simd
        for (int64_t j = 0; j < d; ++j) row[j] -= s0 * v[j] + s1 * v[d + j] + s2 * v[2 * d + j] + s3 * v[3 * d + j];
      }
      for (; c < k; ++c) add_multiple(row, -scores[i * k + c], vectors + c * d, d);
      double energy = 0;
#pragma omp simd reduction(+ : energy, down)
      for (int64_t j = 0; j < d; ++j) {
        const double square = row[j] * row[j];
        energy += square, columns[j] += square, down += row[j] * above[j];
      }
      out[i] = energy;
      across += dot(row, row + 1, d - 1);
    }
    out[p + d] = down, out[p + d + 1] = across;
  }
};

inline void residual_sums(int64_t batch, int64_t p, int64_t d, int64_t k, const double* Y, const double* scores,
                          const double* vectors, double* out, int available, bool avx2) {
  const int threads = threads_for(batch, available);
  const int64_t size = ResidualJob::scratch_size(d);
  std::vector<double> scratch(threads * size);
  share_out(batch, threads, [&](int thread, int64_t i) {
    dispatch(ResidualJob{p, d, k, Y + i * p * d, scores + i * p * k, vectors + i * k * d, out + i * (p + d + 2),
                         scratch.data() + thread * size},
             avx2);
  });
}

}  // namespace cnl::cpu
