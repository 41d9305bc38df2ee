// Reads one problem from standard input, runs the CUDA kernels on the host, and writes the results.
// Every array is a heap block of its exact size, so that AddressSanitizer sees a stray index.
#include "stand_in.h"

#include "../../csrc/cuda/kernels.cuh"

using namespace cnl;

template <class T>
std::vector<T> take(int64_t size) {
  std::vector<T> values(size);
  if (std::fread(values.data(), sizeof(T), size, stdin) != size_t(size)) std::exit(2);
  return values;
}

template <class... T>
void give(const std::vector<T>&... arrays) {
  (std::fwrite(arrays.data(), sizeof(T), arrays.size(), stdout), ...);
}

template <class T>
void run(Model model, int64_t batch, int64_t points, int64_t atoms, double p, double d) {
  const auto z = take<Cx<T>>(batch * points), grad = take<Cx<T>>(batch * points);
  const auto theta = take<T>(batch * atoms), sigma = take<T>(batch);
  const Problem<T> problem{model, batch, points, atoms, p, d, z.data(), theta.data(), nullptr,
                           model == kSignalPlusNoise ? sigma.data() : nullptr};
  std::vector<Cx<T>> G(z.size()), by_z(z.size());
  std::vector<int32_t> sweeps(z.size());
  std::vector<T> by_theta(theta.size()), by_sigma(batch), forward(batch * cuda::kScratchPerModel);
  std::vector<T> backward(forward.size() + z.size() * cuda::kScratchPerPoint + cuda::kScratchForSlices);
  // Fewer warps than jobs for some kernels and more for others.
  const auto launch = [](auto kernel, int64_t, auto... arguments) {
    stand_in::run_grid(2, cuda::kBlock, [&] { kernel(arguments...); });
  };
  cuda::run_solve(problem, Solution<T>{nullptr, G.data(), sweeps.data()}, forward.data(), launch);
  const Gradients<T> out{G.data(), grad.data(), by_z.data(), by_theta.data(), by_sigma.data()};
  cuda::run_backward(problem, out, backward.data(), launch);
  give(G, sweeps, by_z, by_theta, by_sigma);
}

int main() {
  const auto h = take<int64_t>(7);
  (h[0] == 4 ? run<float> : run<double>)(Model(h[1]), h[2], h[3], h[4], double(h[5]), double(h[6]));
}
