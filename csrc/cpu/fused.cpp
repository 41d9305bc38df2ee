// The part of torchcnl._cpu that runs the fused losses.
#include <numeric>

#include "../losses.h"
#include "bindings.h"
#include "kernels.h"
#include "lanczos.h"
#include "threads.h"

namespace cnl {
namespace {

template <int Stage, class Job>
struct OneRow {
  const Job& job;
  int64_t row;

  template <int> CNL_FN void run() const { job.template run<Stage>(cpu::OneThread{}, row); }
};

struct OnThreads {
  static constexpr int kType = nb::device::cpu::value;
  int threads;
  bool avx2;

  template <int Stage, class Job>
  void each(const Job& job) const {
    cpu::share_out(job.batch, cpu::threads_for(job.batch, threads),
                   [&](int, int64_t row) { cpu::dispatch(OneRow<Stage, Job>{job, row}, avx2); });
  }
  template <class T>
  void solve(const Problem<T>& problem, const Solution<T>& out) const { cpu::solve(problem, out, threads, avx2); }
  template <class T>
  void backward(const Problem<T>& problem, const Gradients<T>& out) const { cpu::backward(problem, out, threads, avx2); }

  template <class T>
  void rank(int64_t batch, int64_t n, const T* values, T* ranks) const {
    std::vector<int32_t> order(n);
    for (; batch--; values += n, ranks += n) {
      std::iota(order.begin(), order.end(), 0);
      std::stable_sort(order.begin(), order.end(), [&](int32_t i, int32_t j) { return values[i] > values[j]; });
      for (int64_t k = 0; k < n; ++k) ranks[order[k]] = T(k);
    }
  }

  static int64_t scratch_size(int64_t, int64_t) { return 0; }

  template <class Job, class T>
  static bool run(const Job& job, const T* results, T*, int, int threads, bool avx2) {
    job.run_on(OnThreads{threads, avx2 && cpu::has_avx2()});
    return results && std::all_of(results, results + job.batch, [](T x) { return is_finite(x); });
  }
};

// `basis` is (batch, steps, probes, d).
bool narrow_lanczos(Array grams, Array basis, Array small, Array product, int threads, bool avx2) {
  return in_precision_of(basis, OnThreads::kType, [&](auto zero) {
    using T = decltype(zero);
    const int64_t batch = side(basis, 0), probes = side(basis, 2), d = side(basis, 3);
    const cpu::NarrowLanczos<T> job{batch, d, probes, data_of<T>(grams, basis, batch * d * d, "grams"),
                                    lanczos_step<T>(product, basis, small, 0)};
    OnThreads{threads, avx2 && cpu::has_avx2()}.each<0>(job);
    return false;
  });
}

}  // namespace

void define_fused(nb::module_& module) {
  define_losses<OnThreads, int, bool>(module);
  const auto array = nb::arg().noconvert();
  module.def("narrow_lanczos", &narrow_lanczos, array, array, array, array, nb::arg(), nb::arg());
}

}  // namespace cnl
