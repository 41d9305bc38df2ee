#include "kernels.h"

#include <algorithm>
#include <vector>

#include "spans.h"
#include "threads.h"

namespace cnl::cpu {
namespace {

// Terms that a thread must have before waking it pays; a point's own algebra counts as some.
constexpr int64_t kTermsPerThread = 16384, kTermsPerPoint = 64;

// The work, cut into `parts` spans a model so that there are about `per_thread` for each thread.
struct Plan {
  int threads;
  int64_t points, parts, spans;

  template <class IO>
  Plan(const Problem<IO>& problem, int available, int64_t per_thread) : points(problem.points) {
    const int64_t terms = problem.batch * points * (problem.atoms + kTermsPerPoint);
    threads = threads_for(terms / kTermsPerThread, available);
    const int64_t wanted = threads == 1 ? 1 : threads * per_thread;
    parts = problem.batch == 0 ? 1 : (wanted + problem.batch - 1) / problem.batch;
    spans = problem.batch * parts;
  }

  Span span(int64_t index) const {
    const int64_t row = index / parts, part = index % parts;
    return {row, row * points + part * points / parts, row * points + (part + 1) * points / parts};
  }

  // Calls work(thread, span index) once for each span. `work` must not throw.
  template <class Work>
  void run(Work&& work) const {
    share_out(spans, threads, work);
  }
};

}  // namespace

bool has_avx2() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

bool has_threads() {
#if defined(_OPENMP)
  return true;
#else
  return false;
#endif
}

template <class IO>
void solve(const Problem<IO>& problem, const Solution<IO>& out, int threads, bool avx2) {
  // Points differ in cost, so threads take many short spans.
  const Plan plan(problem, threads, 16);
  std::vector<Atoms> atoms(plan.threads, Atoms(problem.atoms));
  with_model(problem.model, [&](auto eq) {
    plan.run([&](int thread, int64_t index) {
      dispatch(SolveSpan<decltype(eq), IO>{problem, out, plan.span(index), atoms[thread]}, avx2);
    });
  });
}

template <class IO>
void backward(const Problem<IO>& problem, const Gradients<IO>& out, int threads, bool avx2) {
  const Plan plan(problem, threads, 1);
  const int64_t kept = kKeptTerms + problem.atoms + 16, width = problem.atoms + 1;
  std::vector<Atoms> atoms(plan.threads, Atoms(problem.atoms));
  std::vector<double> scratch(kept * plan.threads), shares(plan.spans * width);
  with_model(problem.model, [&](auto eq) {
    plan.run([&](int thread, int64_t index) {
      dispatch(BackwardSpan<decltype(eq), IO>{problem, out, plan.span(index), atoms[thread],
                                              scratch.data() + kept * thread, shares.data() + index * width},
               avx2);
    });
  });
  // Shares are added in a fixed order, whichever thread made them.
  for (int64_t row = 0; row < problem.batch; ++row) {
    double* sum = shares.data() + row * plan.parts * width;
    for (int64_t part = 1; part < plan.parts; ++part)
      for (int64_t k = 0; k < width; ++k) sum[k] += sum[part * width + k];
    std::copy_n(sum, problem.atoms, out.theta + row * problem.atoms);
    if (out.sigma) out.sigma[row] = IO(sum[problem.atoms]);
  }
}

template void solve(const Problem<float>&, const Solution<float>&, int, bool);
template void solve(const Problem<double>&, const Solution<double>&, int, bool);
template void backward(const Problem<float>&, const Gradients<float>&, int, bool);
template void backward(const Problem<double>&, const Gradients<double>&, int, bool);

}  // namespace cnl::cpu
