// The module torchcnl._cuda.
#include "../losses.h"
#include "launch.h"

namespace cnl {

struct Cuda {
  static constexpr int kType = nb::device::cuda::value;

  // False: whether every point was solved is not known without waiting for the device.
  template <class T>
  static bool solve(const Inputs& in, const Problem<T>& problem, const Solution<T>& out,
                    const Array& scratch, uintptr_t stream) {
    const int64_t size = scratch_size(problem.batch, 0);
    cuda::solve(problem, out, in.data<T>(scratch, size, "scratch"), in.theta.device_id(), stream);
    return false;
  }

  template <class T>
  static void backward(const Inputs& in, const Problem<T>& problem, const Gradients<T>& out,
                       const Array& scratch, uintptr_t stream) {
    const int64_t size = scratch_size(problem.batch, problem.points);
    cuda::backward(problem, out, in.data<T>(scratch, size, "scratch"), in.theta.device_id(), stream);
  }

  static int64_t scratch_size(int64_t batch, int64_t points) {
    return batch * (cuda::kScratchPerModel + points * cuda::kScratchPerPoint) + cuda::kScratchForSlices;
  }

  template <class Job, class T>
  static bool run(const Job& job, const T*, T* scratch, int device, uintptr_t stream) {
    cuda::run(job, scratch, device, stream);
    return false;
  }
};

}  // namespace cnl

NB_MODULE(_cuda, module) {
  cnl::define_kernels<cnl::Cuda, cnl::Array, uintptr_t>(module);
  cnl::define_losses<cnl::Cuda, uintptr_t>(module);
  module.def("scratch_size", &cnl::Cuda::scratch_size);
  module.attr("TOOLKIT") = cnl::cuda::toolkit();
  module.def("driver", &cnl::cuda::driver);
}
