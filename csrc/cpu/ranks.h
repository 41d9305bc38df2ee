// The evidence for each rank of a batch of spectra. torchcnl/_noise/evidence.py derives the terms,
// and computes the same in NumPy.
#pragma once

#include <vector>

#include "../complex.h"
#include "threads.h"

namespace cnl::cpu {

// What depends on the sizes alone. Ranks run from `first` to `stop - 1`.
struct RankTable {
  static constexpr int kMemories[2] = {4, 16};
  static constexpr double kJumpWithin = 0.05, kJumpToNoise = 0.5;

  int64_t d, first, stop;
  double p, beta;
  std::vector<double> own, rest;  // constants that add up from a rank on, and those that do not
  double log_beta[17];

  RankTable(int64_t d, double p, int beta, int64_t first, int64_t stop)
      : d(d), first(first), stop(stop), p(p), beta(beta), own(stop), rest(stop) {
    for (int64_t k = first; k < stop; ++k) {
      const double m = d - k, n = p - k, prior = k ? -std::log(2 * std::sqrt(double(d) * k)) : 0;
      own[k] = std::log(2.0) - std::lgamma(beta * n / 2) - std::lgamma(beta * m / 2) + std::lgamma(beta / 2.0);
      rest[k] = std::lgamma(beta * m * n / 2) + prior;
    }
    const double shape = 1 + beta;
    for (int seen = 1; seen <= 16; ++seen)
      log_beta[seen] = std::lgamma(shape) + std::lgamma(shape * seen) - std::lgamma(shape * (1 + seen));
  }
};

struct RankJob {
  const RankTable& t;
  const double* s;
  double *evidence, *variance;  // stop - first of each
  double* squares;              // scratch, d

  template <int>
  CNL_FN void run() const {
    for (int64_t k = 0; k < t.d; ++k) squares[k] = s[k] * s[k];
    double sums[4] = {}, laguerre = 0;
    for (int64_t k = t.d - 1; k >= t.first; --k) {
      const double x = squares[k];
      sums[0] += x, sums[1] += x * x, sums[2] += x * x * x, sums[3] += x * x * x * x;
      if (k >= t.stop) continue;
      laguerre += t.own[k] + t.beta * (log_distances(k) + (t.d - k - 1 + (t.p - t.d + 1) / 2) * std::log(x));
      const double freedom = t.beta * (t.d - k) * (t.p - k) / 2;
      evidence[k - t.first] = laguerre + t.rest[k] - freedom * std::log(sums[0]) + repulsion(k, sums);
    }
    double above = 0;
    for (int64_t j = std::max<int64_t>(t.first, 1); j < t.stop; ++j) {
      const double jump = 0.5 / square(std::log(s[j - 1] / s[j]) + 0.5), local = j == 1 ? jump : gap(j);
      evidence[j - t.first] += above + std::log(t.kJumpToNoise * jump + (1 - t.kJumpToNoise) * local);
      above += std::log(t.kJumpWithin * jump + (1 - t.kJumpWithin) * local);
    }
  }

  CNL_FN static double square(double x) { return x * x; }

  // The sum of log(1 - x_j / x_k) over j > k. Sixteen factors of 1e-16 or more do not underflow.
  CNL_FN double log_distances(int64_t k) const {
    const double x = squares[k], per = 1 / x, *all = squares;
    double total = 0;
    for (int64_t low = k + 1; low < t.d; low += 16) {
      double product = 1;
      for (int64_t j = low, high = std::min(low + 16, t.d); j < high; ++j)
        product *= larger((x - all[j]) * per, 1e-16);
      total += std::log(product);
    }
    return total;
  }

  CNL_FN double repulsion(int64_t k, const double* sums) const {
    const double m = t.d - k, n = t.p - k, root = std::sqrt(m * n), ratio = std::sqrt(m / n);
    const double apparent = sums[0] / (m * n), slope = 1 / (2 * root * apparent), c = (m + n) / (2 * root);
    const double* all = squares;
    double r1 = 0, r2 = 0, r3 = 0, r4 = 0;
#pragma omp simd reduction(+ : r1, r2, r3, r4)
    for (int64_t i = 0; i < k; ++i) {
      const double x = larger(slope * all[i] - c, 1.0), r = 1 / (x + std::sqrt(x * x - 1));
      r1 += r, r2 += r * r, r3 += r * r * r, r4 += r * r * r * r;
    }
    const double remaining = 1 - r1 / root;
    variance[k - t.first] = remaining > 0 ? apparent / remaining : INFINITY;

    const double s1 = sums[0] * slope, s2 = sums[1] * slope * slope;
    const double s3 = sums[2] * slope * slope * slope, s4 = sums[3] * square(slope * slope);
    const double x1 = s1 - m * c, x2 = s2 - c * (2 * s1 - m * c);
    const double x3 = s3 - c * (3 * s2 - c * (3 * s1 - m * c));
    const double x4 = s4 - c * (4 * s3 - c * (6 * s2 - c * (4 * s1 - m * c)));
    const double chebyshev[3] = {2 * x2 - m, 4 * x3 - 3 * x1, 8 * x4 - 8 * x2 + m}, shifts[3] = {r2, r3, r4};
    double push = 0, mean = -m * (1 - ratio * ratio) / 2;
    for (int j = 2; j <= 4 && j <= m; ++j, mean *= -ratio) {
      const double expected = mean + (t.beta == 1 && j % 2 == 0 ? 0.5 : 0), shift = shifts[j - 2];
      push -= t.beta / j * shift * (chebyshev[j - 2] - expected + shift / 4);
    }
    return push;
  }

  // The density of log s[j], predicted from the gaps above it.
  CNL_FN double gap(int64_t j) const {
    double local = 0;
    for (const int memory : t.kMemories) {
      const int64_t seen = std::clamp<int64_t>(j - 1, 1, memory);
      const double above = s[j - 1], span = larger(s[j - 1 - seen] - above, 1e-16 * above);
      const double x = larger((above - s[j]) / span, 1e-300);
      const double tail = std::exp(-(1 + t.beta) * (1 + seen) * std::log1p(x) - t.log_beta[seen]);
      local += (t.beta == 1 ? x : x * x) * tail * s[j] / span / 2;
    }
    return local;
  }
};

inline void score_ranks(const RankTable& table, int64_t batch, const double* s, double* evidence,
                        double* variance, int available, bool avx2) {
  const int threads = threads_for(batch / 4, available);
  const int64_t width = table.stop - table.first, stride = table.d + 8;
  std::vector<double> scratch(threads * stride);
  share_out(batch, threads, [&](int thread, int64_t row) {
    dispatch(RankJob{table, s + row * table.d, evidence + row * width, variance + row * width,
                     scratch.data() + thread * stride},
             avx2);
  });
}

}  // namespace cnl::cpu
