// All eigenvalues of many small symmetric matrices, and later only the vectors that are wanted.
// torch's eigh computes all vectors or none, and takes a batch one matrix at a time.
//
// A matrix is n x n, row-major, with entries of order 1 or less. `reduce` leaves Householder vector
// m in the first m entries of row m, and the tridiagonal matrix in `band`: diagonal, then the rest.
#pragma once

#include <functional>
#include <vector>

#include "sweep.h"
#include "threads.h"

namespace cnl::cpu {

constexpr double kEpsilon = 2.3e-16;

CNL_FN double dot(const double* a, const double* b, int64_t n) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (int64_t i = 0; i < n; ++i) total += a[i] * b[i];
  return total;
}

CNL_FN void add_multiple(double* to, double factor, const double* from, int64_t n) {
#pragma omp simd
  for (int64_t i = 0; i < n; ++i) to[i] += factor * from[i];
}

struct ReduceJob {
  int64_t n;
  double *matrix, *band, *values;  // `values` is descending, or NaN after a failure
  double* scratch;

  static int64_t stride(int64_t n) { return (n + 7) / 8 * 8; }
  static int64_t scratch_size(int64_t n) { return (n + 5) * stride(n); }

  template <int Width>
  CNL_FN void run() const {
    tridiagonalize<Width>();
    std::copy_n(band, n, values);
    for (int64_t i = 0; i < n; ++i) scratch[i] = band[n + i] * band[n + i];
    if (eigenvalues(values, scratch)) std::sort(values, values + n, std::greater<>());
    else std::fill_n(values, n, NAN);
  }

  // Reflection m is I - u u*, and turns the leading block A into A - u w* - w u*. That update and
  // the next product A u share one pass over the block.
  template <int Width>
  CNL_FN void tridiagonalize() const {
    using S = Simd<Width>;
    const int64_t wide = stride(n);
    double *A = scratch, *u = A + n * wide, *w = u + wide, *next = w + wide, *product = next + wide;
    std::fill_n(scratch, (n + 4) * wide, 0.0);
    for (int64_t i = 0; i < n; ++i) std::copy_n(matrix + i * n, n, A + i * wide);
    band[2 * n - 1] = 0;
    for (int64_t m = n - 1; m >= 0; --m) {
      for (int64_t j = 0; j <= m; ++j) next[j] = A[m * wide + j] - u[m] * w[j] - w[m] * u[j];
      band[m] = next[m];
      if (m == 0) break;
      std::fill(next + m, next + wide, 0.0);
      const double length = std::copysign(std::sqrt(dot(next, next, m)), next[m - 1]);
      const double half = length * (length + next[m - 1]), scale = half > 1e-290 ? 1 / std::sqrt(half) : 0;
      band[n + m - 1] = scale ? -length : 0;
      next[m - 1] += length;
      for (int64_t j = 0; j < m; ++j) matrix[m * n + j] = next[j] *= scale;

      std::fill_n(product, wide, 0.0);
      for (int64_t i = 0; i < m; i += 2) {  // an odd block's extra row has no weight in `next`
        double *first = A + i * wide, *second = first + wide;
        const double u0 = u[i], w0 = w[i], x0 = next[i], u1 = u[i + 1], w1 = w[i + 1], x1 = next[i + 1];
        for (int64_t j = 0; j < m; j += Width) {
          const auto uj = S::load(u + j), wj = S::load(w + j);
          const auto a = S::load(first + j) - u0 * wj - w0 * uj, b = S::load(second + j) - u1 * wj - w1 * uj;
          S::store(first + j, a), S::store(second + j, b);
          S::store(product + j, S::load(product + j) + x0 * a + x1 * b);
        }
      }
      add_multiple(product, -dot(product, next, m) / 2, next, m);
      std::swap(u, next), std::swap(w, product);
    }
  }

  // The QL iteration with Wilkinson's shift, in the root-free form of Pal, Walker and Kahan.
  // `e` holds the squares of the entries beside the diagonal `d`.
  CNL_FN bool eigenvalues(double* d, double* e) const {
    int64_t budget = 40 * n;
    for (int64_t low = 0; low < n;) {
      int64_t high = low;
      while (high < n - 1 && e[high] > kEpsilon * kEpsilon * magnitude(d[high] * d[high + 1]) + 1e-60) ++high;
      if (high == low) {
        ++low;
        continue;
      }
      if (--budget < 0) return false;
      const double beside = std::sqrt(e[low]), lean = (d[low + 1] - d[low]) / (2 * beside);
      const double shift = d[low] - beside / (lean + std::copysign(std::sqrt(lean * lean + 1), lean));
      double cosine2 = 1, sine2 = 0, pivot = d[high] - shift, lead = pivot * pivot;
      for (int64_t i = high - 1; i >= low; --i) {
        const double coupling = e[i], total = lead + coupling, last_cosine2 = cosine2, last_pivot = pivot;
        e[i + 1] = sine2 * total;
        cosine2 = lead / total, sine2 = coupling / total;
        pivot = cosine2 * (d[i] - shift) - sine2 * last_pivot;
        d[i + 1] = last_pivot + (d[i] - pivot);
        lead = cosine2 != 0 ? pivot * pivot * (total / lead) : last_cosine2 * coupling;
      }
      e[low] = sine2 * lead, d[low] = shift + pivot;
    }
    return is_finite(dot(d, d, n));
  }
};

// Inverse iteration. Each vector is a row of `vectors`; one that fails its check is NaN.
struct VectorsJob {
  int64_t n, count;
  const double *matrix, *band, *values;
  double *vectors, *scratch;

  static int64_t scratch_size(int64_t n) { return 5 * n + 8; }

  template <int>
  CNL_FN void run() const {
    const double size = larger(larger(magnitude(values[0]), magnitude(values[n - 1])), 1e-100);
    uint32_t state = 1;
    for (int64_t k = 0; k < count; ++k) {
      double* x = vectors + k * n;
      for (int64_t i = 0; i < n; ++i) x[i] = double(state = state * 1664525u + 1013904223u) / 2147483648.0 - 1;
      factor(values[k], kEpsilon * size);
      int converged = 0;
      for (int round = 0; round < 6 && converged < 2; ++round) {
        substitute(x);
        // Vectors of distant values are orthogonal already.
        for (int64_t j = k - 1; j >= 0 && values[j] - values[k] < 1e-4 * size; --j)
          add_multiple(x, -dot(x, vectors + j * n, n), vectors + j * n, n);
        const double growth = std::sqrt(dot(x, x, n)), per = 1 / growth;
        for (int64_t i = 0; i < n; ++i) x[i] *= per;
        converged += growth * size > 1e12;
      }
      if (converged < 2) x[0] = NAN;
    }
    for (int64_t m = 1; m < n; ++m)
      for (double* x = vectors; x < vectors + count * n; x += n)
        add_multiple(x, -dot(x, matrix + m * n, m), matrix + m * n, m);
  }

  // Gaussian elimination of T - value with row exchanges, five numbers a row.
  CNL_FN void factor(double value, double least) const {
    const double* beside = band + n;
    double a = band[0] - value, b = beside[0];
    for (int64_t i = 0; i < n; ++i) {
      double* row = scratch + 5 * i;
      const bool last = i == n - 1, exchange = !last && magnitude(beside[i]) > larger(magnitude(a), least);
      const double under = beside[i], middle = last ? 0 : band[i + 1] - value, right = last ? 0 : beside[i + 1];
      row[0] = 1 / (exchange ? under : magnitude(a) < least ? least : a);
      row[1] = exchange ? middle : b, row[2] = exchange ? right : 0;
      row[3] = (exchange ? a : under) * row[0], row[4] = exchange;
      a = (exchange ? b : middle) - row[3] * row[1];
      b = (exchange ? 0 : right) - row[3] * row[2];
    }
  }

  CNL_FN void substitute(double* x) const {
    for (int64_t i = 0; i + 1 < n; ++i) {
      const double* row = scratch + 5 * i;
      const double top = row[4] ? x[i + 1] : x[i], other = row[4] ? x[i] : x[i + 1];
      x[i] = top, x[i + 1] = other - row[3] * top;
    }
    double one = 0, two = 0;
    for (int64_t i = n - 1; i >= 0; --i) {
      const double* row = scratch + 5 * i;
      x[i] = (x[i] - row[2] * two - row[1] * one) * row[0];
      two = one, one = x[i];
    }
  }
};

inline void reduce(int64_t batch, int64_t n, double* matrices, double* bands, double* values,
                   int available, bool avx2) {
  const int threads = threads_for(batch, available);
  const int64_t size = ReduceJob::scratch_size(n);
  std::vector<double> scratch(threads * size);
  share_out(batch, threads, [&](int thread, int64_t i) {
    dispatch(ReduceJob{n, matrices + i * n * n, bands + i * 2 * n, values + i * n, scratch.data() + thread * size}, avx2);
  });
}

// `vectors` is batch x most x n. Matrix i gets its first counts[i] rows, and the rest stay.
inline void leading_vectors(int64_t batch, int64_t n, int64_t most, const int64_t* counts,
                            const double* matrices, const double* bands, const double* values,
                            double* vectors, int available, bool avx2) {
  const int threads = threads_for(batch, available);
  const int64_t size = VectorsJob::scratch_size(n);
  std::vector<double> scratch(threads * size);
  share_out(batch, threads, [&](int thread, int64_t i) {
    dispatch(VectorsJob{n, std::clamp<int64_t>(counts[i], 0, most), matrices + i * n * n, bands + i * 2 * n,
                        values + i * n, vectors + i * most * n, scratch.data() + thread * size},
             avx2);
  });
}

}  // namespace cnl::cpu
