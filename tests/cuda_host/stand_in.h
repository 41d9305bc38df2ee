// Just enough of CUDA to run the kernels' real source on the host. Each lane of a warp is a
// coroutine, and a shuffle or `__syncwarp` is a barrier for all 32: the kernels use no other.
#pragma once

#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <functional>
#include <vector>

#define __device__
#define __global__

struct Index {
  unsigned x;
};
inline Index threadIdx, blockIdx, blockDim, gridDim;

namespace stand_in {

constexpr int kLanes = 32, kStack = 1 << 16;
inline ucontext_t scheduler, contexts[kLanes];
inline double offered[kLanes], exchanged[kLanes];
inline bool finished[kLanes];
inline std::function<void()> body;

inline void enter() {
  body();
  finished[threadIdx.x % kLanes] = true;
}

inline void run_warp(unsigned first_thread) {
  static std::vector<char> stacks(kLanes * kStack);
  for (int lane = 0; lane < kLanes; ++lane) {
    getcontext(&contexts[lane]);
    contexts[lane].uc_stack = {&stacks[lane * kStack], 0, kStack};
    contexts[lane].uc_link = &scheduler;
    makecontext(&contexts[lane], enter, 0);
    contexts[lane].uc_stack = {};  // or the sanitizer would wipe its marks at every switch
    finished[lane] = false;
  }
  while (!finished[0]) {
    for (int lane = 0; lane < kLanes; ++lane) {
      threadIdx.x = first_thread + lane;
      swapcontext(&scheduler, &contexts[lane]);
      if (finished[lane] != finished[0]) {
        std::fputs("the lanes of a warp diverged at a shuffle\n", stderr);
        std::abort();
      }
    }
    std::copy(offered, offered + kLanes, exchanged);
  }
}

inline void run_grid(unsigned blocks, unsigned threads, std::function<void()> kernel) {
  body = kernel;
  gridDim.x = blocks;
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (unsigned first = 0; first < threads; first += kLanes) run_warp(first);
}

}  // namespace stand_in

inline void __syncwarp() {
  swapcontext(&stand_in::contexts[threadIdx.x % stand_in::kLanes], &stand_in::scheduler);
}

template <class T>
T __shfl_xor_sync(unsigned, T value, int mask) {
  const int lane = threadIdx.x % stand_in::kLanes;
  stand_in::offered[lane] = value;
  swapcontext(&stand_in::contexts[lane], &stand_in::scheduler);
  return T(stand_in::exchanged[lane ^ mask]);
}
