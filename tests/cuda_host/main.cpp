// Reads one problem from standard input, runs the CUDA kernels on the host, and writes the results.
// Every array is a heap block of its exact size, so that AddressSanitizer sees a stray index.
#include <cstring>
#include <string>

#include "stand_in.h"

#include "../../csrc/cuda/kernels.cuh"
#include "../../csrc/objective.h"
#include "../../csrc/penalty.h"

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

// Fewer warps than jobs for some kernels and more for others.
int64_t launches = 0;
const auto launch = [](auto kernel, int64_t, auto... arguments) {
  ++launches;
  stand_in::run_grid(2, cuda::kBlock, [&] { kernel(arguments...); });
};

// A routine of csrc/losses.h: its numbers, then its arrays, each after its size. All are written back.
template <class T>
void run_fused(const std::string& name, int64_t count) {
  const auto x = take<double>(take<int64_t>(1)[0]);
  std::vector<std::vector<char>> arrays;
  while (count--) arrays.push_back(take<char>(take<int64_t>(1)[0]));
  const auto at = [&](int i) { return reinterpret_cast<T*>(arrays[i].data()); };
  const auto size = [&](int i) { return int64_t(arrays[i].size() / sizeof(T)); };
  const int64_t batch = x[0], n = x[1];
  std::vector<T> scratch(batch * (cuda::kScratchPerModel + n * cuda::kScratchPerPoint) + cuda::kScratchForSlices);
  const cuda::OnWarps<T, decltype(launch)> device{scratch.data(), launch};
  if (name == "lanczos_step") {
    LanczosStep<T>{batch, n, size(0) / batch, int64_t(x[2]), at(0), at(1), at(2)}.run_on(device);
  } else if (name == "spectral_cost") {
    SpectralCost<T>{batch, n, size(2) / 7, x[2] != 0, T(x[3]), T(x[4]), T(x[5]), T(x[6]),
                    at(1), at(2), at(0), at(3), at(4)}.run_on(device);
  } else {
    const std::vector<T> numbers(x.begin() + 2, x.end());
    const T* flags = &numbers.back() - 3;
    Objective<T> job{{}, batch, size(0) / batch, n, flags[0] != 0, flags[1] != 0, flags[2] != 0, flags[3] != 0,
                     at(0), at(1), {at(2), sizeof(T) == 4}, {at(3), sizeof(T) == 4}, {at(4), sizeof(T) == 4},
                     reinterpret_cast<int32_t*>(at(7)), at(8), at(9)};
    std::memcpy(&job.w, numbers.data(), sizeof job.w);
    job.lay_out(at(5), at(6));
    job.run_on(device);
  }
  give(std::vector{launches});
  for (const auto& array : arrays) give(array);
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
  cuda::run_solve(problem, Solution<T>{nullptr, G.data(), sweeps.data()}, forward.data(), launch);
  const Gradients<T> out{G.data(), grad.data(), by_z.data(), by_theta.data(), by_sigma.data()};
  cuda::run_backward(problem, out, backward.data(), launch);
  give(G, sweeps, by_z, by_theta, by_sigma);
}

int main(int count, char** words) {
  if (count > 1) {
    const auto h = take<int64_t>(2);
    (h[0] == 4 ? run_fused<float> : run_fused<double>)(words[1], h[1]);
    return 0;
  }
  const auto h = take<int64_t>(7);
  (h[0] == 4 ? run<float> : run<double>)(Model(h[1]), h[2], h[3], h[4], double(h[5]), double(h[6]));
}
