// Runs jobs on several threads, with the instruction set chosen at run time.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include "../complex.h"

#if defined(__x86_64__)
#define CNL_AVX2 __attribute__((target("avx2,fma")))
#else
#define CNL_AVX2
#endif

namespace cnl::cpu {

// The CPU's counterpart of a warp.
struct OneThread {
  CNL_FN int64_t first() const { return 0; }
  CNL_FN int64_t size() const { return 1; }
  CNL_FN bool leads() const { return true; }
  CNL_FN void sync() const {}
  template <class T> CNL_FN T sum(T x) const { return x; }
  template <class T> CNL_FN T max(T x) const { return x; }
};

// Everything below `run` is inlined, so each of these is compiled whole for its instruction set.
template <class Job> CNL_AVX2 void run_avx2(const Job& job) { job.template run<4>(); }
template <class Job> void run_portable(const Job& job) { job.template run<2>(); }
template <class Job> void dispatch(const Job& job, bool avx2) { avx2 ? run_avx2(job) : run_portable(job); }

inline int threads_for(int64_t jobs, int available) {
  return int(std::clamp<int64_t>(jobs, 1, std::max(available, 1)));
}

// Calls work(thread, index) once for each index under `jobs`. `work` must not throw.
template <class Work>
void share_out(int64_t jobs, int threads, Work&& work) {
  std::atomic<int64_t> next{0};
  const auto drain = [&](int thread) {
    for (int64_t index; (index = next++) < jobs;) work(thread, index);
  };
  if (threads == 1) return drain(0);
#pragma omp parallel for num_threads(threads) schedule(static, 1)
  for (int thread = 0; thread < threads; ++thread) drain(thread);
}

}  // namespace cnl::cpu
