// The part of torchcnl._cpu that works on data matrices: NumPy arrays, with the batch first.
#include "bindings.h"
#include "eigen.h"
#include "extremes.h"
#include "inertia.h"
#include "kernels.h"
#include "ranks.h"
#include "residual.h"

namespace cnl {

void define_spectra(nb::module_& module) {
  const auto unlocked = nb::call_guard<nb::gil_scoped_release>();
  module.def(
      "extremes",
      [](In<double, 3> Y, double close, Out<double, 3> out, int threads, bool avx2) {
        const int64_t batch = Y.shape(0), m = Y.shape(1), n = Y.shape(2);
        require(has_shape(out, {batch, 4, n}));
        cpu::share_out(batch, cpu::threads_for(batch, threads), [&](int, int64_t i) {
          const cpu::ExtremesJob job{m, n, Y.data() + i * m * n, close, out.data() + i * 4 * n};
          cpu::dispatch(job, avx2 && cpu::has_avx2());
        });
      },
      unlocked);
  module.def(
      "inertia",
      [](In<double, 3> gram, In<double, 2> total, In<double, 2> shift, Out<int64_t, 1> counts, int threads, bool avx2) {
        const int64_t batch = counts.shape(0), n = gram.shape(1);
        require(has_shape(gram, {batch, n, n}) && has_shape(total, {batch, n}) && has_shape(shift, {batch, n}));
        cpu::share_out(batch, cpu::threads_for(batch, threads), [&](int, int64_t i) {
          const cpu::InertiaJob job{n, gram.data() + i * n * n, total.data() + i * n, shift.data() + i * n,
                                    counts.data() + i};
          cpu::dispatch(job, avx2 && cpu::has_avx2());
        });
      },
      unlocked);
  module.def(
      "score_ranks",
      [](In<double, 2> s, double p, int beta, int64_t first, Out<double, 2> evidence, Out<double, 2> variance,
         int threads, bool avx2) {
        const int64_t batch = s.shape(0), d = s.shape(1), width = evidence.shape(1);
        require(first >= 0 && first + width <= d && has_shape(evidence, {batch, width}) &&
                has_shape(variance, {batch, width}));
        cpu::score_ranks({d, p, beta, first, first + width}, batch, s.data(), evidence.data(), variance.data(),
                         threads, avx2 && cpu::has_avx2());
      },
      unlocked);
  module.def(
      "reduce",
      [](Out<double, 3> matrices, Out<double, 2> bands, Out<double, 2> values, int threads, bool avx2) {
        const int64_t batch = values.shape(0), n = values.shape(1);
        require(n > 0 && has_shape(matrices, {batch, n, n}) && has_shape(bands, {batch, 2 * n}));
        cpu::reduce(batch, n, matrices.data(), bands.data(), values.data(), threads, avx2 && cpu::has_avx2());
      },
      unlocked);
  module.def(
      "leading_vectors",
      [](In<double, 3> matrices, In<double, 2> bands, In<double, 2> values, In<int64_t, 1> counts,
         Out<double, 3> vectors, int threads, bool avx2) {
        const int64_t batch = values.shape(0), n = values.shape(1), most = vectors.shape(1);
        require(n > 0 && most <= n && has_shape(matrices, {batch, n, n}) && has_shape(bands, {batch, 2 * n}) &&
                has_shape(counts, {batch}) && has_shape(vectors, {batch, most, n}));
        cpu::leading_vectors(batch, n, most, counts.data(), matrices.data(), bands.data(), values.data(),
                             vectors.data(), threads, avx2 && cpu::has_avx2());
      },
      unlocked);
  module.def(
      "residual_sums",
      [](In<double, 3> Y, In<double, 3> scores, In<double, 3> vectors, Out<double, 2> out, int threads, bool avx2) {
        const int64_t batch = Y.shape(0), p = Y.shape(1), d = Y.shape(2), k = scores.shape(2);
        require(has_shape(scores, {batch, p, k}) && has_shape(vectors, {batch, k, d}) &&
                has_shape(out, {batch, p + d + 2}));
        cpu::residual_sums(batch, p, d, k, Y.data(), scores.data(), vectors.data(), out.data(), threads,
                           avx2 && cpu::has_avx2());
      },
      unlocked);
}

}  // namespace cnl
