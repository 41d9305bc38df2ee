// The CUDA kernels as the host sees them. Calls only enqueue work: none waits for the device.
#pragma once

#include "../problem.h"

namespace cnl::cuda {

// Scratch space, in real numbers. It comes from torch's allocator, which knows the stream.
// The forward pass needs the models' part alone.
constexpr int64_t kScratchPerModel = 3, kScratchPerPoint = 6, kScratchForSlices = 1 << 14;

// CUDA versions as 1000 major + 10 minor: the compiler's, and the newest the driver runs, or 0.
int toolkit();
int driver();

template <class T>
void solve(const Problem<T>& problem, const Solution<T>& out, T* scratch, int device, uintptr_t stream);

template <class T>
void backward(const Problem<T>& problem, const Gradients<T>& out, T* scratch, int device, uintptr_t stream);

template <class Job, class T>
void run(const Job& job, T* scratch, int device, uintptr_t stream);

}  // namespace cnl::cuda
