#include "kernels.h"

#include <algorithm>
#include <atomic>
#include <vector>

#include "../newton.h"
#include "sweep.h"

#if defined(__x86_64__)
#define CNL_AVX2 __attribute__((target("avx2,fma")))
#else
#define CNL_AVX2
#endif

namespace cnl::cpu {
namespace {

// Points in flight on one core: their Newton updates overlap in the pipeline.
constexpr int kInFlight = 8;
// Terms that a thread must have before waking it pays; a point's own algebra counts as some.
constexpr int64_t kTermsPerThread = 16384, kTermsPerPoint = 64;

// Points [begin, end) of one model.
struct Span {
  int64_t row, begin, end;
};

// The work, cut into `parts` spans a model so that there are about `per_thread` for each thread.
struct Plan {
  int threads;
  int64_t points, parts, spans;

  template <class IO>
  Plan(const Problem<IO>& problem, int available, int64_t per_thread) : points(problem.points) {
    const int64_t terms = problem.batch * points * (problem.atoms + kTermsPerPoint);
    threads = int(std::clamp<int64_t>(terms / kTermsPerThread, 1, std::max(available, 1)));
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
    std::atomic<int64_t> next{0};
    const auto drain = [&](int thread) {
      for (int64_t index; (index = next++) < spans;) work(thread, index);
    };
    if (threads == 1) return drain(0);
#pragma omp parallel for num_threads(threads) schedule(static, 1)
    for (int thread = 0; thread < threads; ++thread) drain(thread);
  }
};

template <class Eq, class IO>
struct SolveSpan {
  const Problem<IO>& problem;
  const Solution<IO>& out;
  Span span;
  Atoms& atoms;

  template <int Width>
  CNL_FN void run() const {
    atoms.load<Eq>(problem, span.row);
    const double sigma = problem.noise(span.row), kappa = problem.p / problem.d;
    Newton<Eq, double, IO> solver[kInFlight];
    Cx<double> pole[kInFlight];
    Sweep<double> swept[kInFlight];
    int64_t point[kInFlight], next = span.begin;
    int active = 0;
    while (true) {
      for (; active < kInFlight && next < span.end; ++next) {
        const Cx<IO>* guess = out.guess ? out.guess + next : nullptr;
        if (solver[active].start(problem.z[next], guess, atoms.shape, sigma, kappa))
          point[active++] = next;
        else
          solver[active].store(out.G + next, out.sweeps + next);
      }
      if (active == 0) return;
      for (int i = 0; i < active; ++i) pole[i] = solver[i].pole();
      for (int i = 0; i < active; ++i) swept[i] = sweep<Width>(atoms, pole[i], solver[i].per_length());
      for (int i = active - 1; i >= 0; --i) {
        if (solver[i].advance(swept[i])) continue;
        solver[i].store(out.G + point[i], out.sweeps + point[i]);
        solver[i] = solver[--active];
        point[i] = point[active];
      }
    }
  }
};

// Leaves the span's share of the gradient in `share`: the parameters', then sigma's.
template <class Eq, class IO>
struct BackwardSpan {
  const Problem<IO>& problem;
  const Gradients<IO>& out;
  Span span;
  Atoms& atoms;
  double *kept, *total, *share;

  template <int Width>
  CNL_FN void run() const {
    atoms.load<Eq>(problem, span.row);
    const double sigma = problem.noise(span.row), kappa = problem.p / problem.d;
    std::fill_n(total, atoms.size, 0.0);
    double by_sigma2 = 0;
    for (int64_t j = span.begin; j < span.end; ++j) {
      const Adjoint<Eq, double> at(cast<double>(problem.z[j]), cast<double>(out.G[j]),
                                   atoms.shape.reach, sigma, kappa);
      const double per_length = at.units.per_length;
      const Derivatives<double> g =
          at.weigh(sweep<Width, true>(atoms, at.w, per_length, kept), cast<double>(out.grad[j]));
      out.z[j] = cast<IO>(conj(g.z));
      by_sigma2 += g.sigma2.re;
      scatter<Width>(atoms, at.w, per_length, g.atom, kept, total);
    }
    const double per_d = 1 / problem.d;
    for (int64_t k = 0, at = span.row * problem.atoms; k < problem.atoms; ++k, ++at)
      share[k] = total[atoms.slot[k]] * Eq::atom_slope(double(problem.theta[at])) *
                 (problem.count(at) * per_d);
    share[problem.atoms] = 2 * sigma * by_sigma2;
  }
};

// Everything below `run` is inlined, so each of these is compiled whole for its instruction set.
template <class Job> CNL_AVX2 void run_avx2(const Job& job) { job.template run<4>(); }
template <class Job> void run_portable(const Job& job) { job.template run<2>(); }
template <class Job> void dispatch(const Job& job, bool avx2) { avx2 ? run_avx2(job) : run_portable(job); }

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
  const Plan plan(problem, threads, 4);
  // The slack keeps threads off each other's cache lines.
  const int64_t padded = problem.atoms + Atoms::kPadding + 16, width = problem.atoms + 1;
  std::vector<Atoms> atoms(plan.threads, Atoms(problem.atoms));
  std::vector<double> scratch(2 * padded * plan.threads), shares(plan.spans * width);
  with_model(problem.model, [&](auto eq) {
    plan.run([&](int thread, int64_t index) {
      double* mine = scratch.data() + 2 * padded * thread;
      dispatch(BackwardSpan<decltype(eq), IO>{problem, out, plan.span(index), atoms[thread], mine,
                                              mine + padded, shares.data() + index * width},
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
