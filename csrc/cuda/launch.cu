#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "../objective.h"
#include "../penalty.h"
#include "kernels.cuh"

namespace cnl::cuda {
namespace {

// Enough blocks to fill any device; warps stride over the jobs beyond them.
constexpr int64_t kMaxBlocks = 1 << 16;

void check(cudaError_t status, const char* doing) {
  if (status != cudaSuccess)
    throw std::runtime_error(std::string("CUDA failed while ") + doing + ": " + cudaGetErrorString(status));
}

class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "reading the current device");
    check(cudaSetDevice(device), "selecting the tensors' device");
  }
  ~DeviceGuard() {
    if (previous_ != device_) cudaSetDevice(previous_);
  }
  DeviceGuard(const DeviceGuard&) = delete;
  DeviceGuard& operator=(const DeviceGuard&) = delete;

 private:
  int device_, previous_;
};

struct OnStream {
  uintptr_t stream;

  template <class... Arguments>
  void operator()(void (*kernel)(Arguments...), int64_t jobs, Arguments... arguments) const {
    if (jobs == 0) return;
    const auto blocks = unsigned(std::min((jobs * kWarp + kBlock - 1) / kBlock, kMaxBlocks));
    kernel<<<blocks, kBlock, 0, reinterpret_cast<cudaStream_t>(stream)>>>(arguments...);
    check(cudaGetLastError(), "launching a torchcnl kernel");
  }
};

}  // namespace

int toolkit() { return CUDART_VERSION; }

int driver() {
  int version = 0;
  return cudaDriverGetVersion(&version) == cudaSuccess ? version : 0;
}

template <class T>
void solve(const Problem<T>& problem, const Solution<T>& out, T* scratch, int device, uintptr_t stream) {
  const DeviceGuard guard(device);
  run_solve(problem, out, scratch, OnStream{stream});
}

template <class T>
void backward(const Problem<T>& problem, const Gradients<T>& out, T* scratch, int device, uintptr_t stream) {
  const DeviceGuard guard(device);
  run_backward(problem, out, scratch, OnStream{stream});
}

template <class Job, class T>
void run(const Job& job, T* scratch, int device, uintptr_t stream) {
  const DeviceGuard guard(device);
  job.run_on(OnWarps<T, OnStream>{scratch, {stream}});
}

template void run(const Objective<float>&, float*, int, uintptr_t);
template void run(const Objective<double>&, double*, int, uintptr_t);
template void run(const LanczosStep<float>&, float*, int, uintptr_t);
template void run(const LanczosStep<double>&, double*, int, uintptr_t);
template void run(const SpectralCost<float>&, float*, int, uintptr_t);
template void run(const SpectralCost<double>&, double*, int, uintptr_t);
template void solve(const Problem<float>&, const Solution<float>&, float*, int, uintptr_t);
template void solve(const Problem<double>&, const Solution<double>&, double*, int, uintptr_t);
template void backward(const Problem<float>&, const Gradients<float>&, float*, int, uintptr_t);
template void backward(const Problem<double>&, const Gradients<double>&, double*, int, uintptr_t);

}  // namespace cnl::cuda
