// The CUDA kernels and their order. A warp shares one job (a model, a point or an atom): its lanes
// split the sum and combine it by shuffles in a fixed order, so there are no atomics and results
// repeat bit for bit. Arithmetic is in the tensors' precision.
// tests/cuda_host compiles this file for the host, so it calls nothing from the CUDA runtime.
#pragma once

#include "../newton.h"
#include "launch.h"

namespace cnl::cuda {

constexpr int kWarp = 32, kBlock = 128, kPointsPerSlice = 128;

struct Warp {
  __device__ int64_t first() const { return threadIdx.x % kWarp; }
  __device__ int64_t size() const { return kWarp; }
  __device__ bool leads() const { return first() == 0; }
  __device__ void sync() const { __syncwarp(); }
  __device__ int64_t first_job() const { return (int64_t(blockIdx.x) * blockDim.x + threadIdx.x) / kWarp; }
  __device__ int64_t job_stride() const { return int64_t(gridDim.x) * blockDim.x / kWarp; }

  // A butterfly leaves the same bits in every lane, so the lanes' Newton drivers never diverge.
  template <class T> __device__ T sum(T x) const {
    for (int mask = kWarp / 2; mask; mask /= 2) x += __shfl_xor_sync(0xffffffffu, x, mask);
    return x;
  }
  template <class T> __device__ T max(T x) const {
    for (int mask = kWarp / 2; mask; mask /= 2) x = larger(x, __shfl_xor_sync(0xffffffffu, x, mask));
    return x;
  }
};

// What the backward pass keeps of a point between its two kernels.
template <class T>
struct Pulled {
  Cx<T> w, atom;
  T per_length, sigma2;
};
static_assert(sizeof(Shape<float>) == kScratchPerModel * sizeof(float));
static_assert(sizeof(Pulled<float>) == kScratchPerPoint * sizeof(float));

template <class Eq, class T>
__device__ Sweep<T> sweep(const Problem<T>& problem, int64_t row, Cx<T> w, T per_length) {
  const Warp warp;
  const T per_d = T(1 / problem.d), y2 = w.im * w.im;
  Sums<T> sums;
  for (int64_t k = warp.first(); k < problem.atoms; k += kWarp) {
    const int64_t at = row * problem.atoms + k;
    const T theta = problem.theta[at], x = w.re - per_length * Eq::atom(theta);
    sums.add(Eq::weight(theta, problem.count(at) * per_d), x, 1 / (x * x + y2));
  }
  return finish<T>({warp.sum(sums.r), warp.sum(sums.xr), warp.sum(sums.rr), warp.sum(sums.xrr)}, w.im);
}

template <class Eq, class T>
__global__ void summarize_models(Problem<T> problem, Shape<T>* shapes) {
  const Warp warp;
  for (int64_t row = warp.first_job(); row < problem.batch; row += warp.job_stride()) {
    const Shape<T> shape = summarize<Eq, T>(problem, row, warp);
    if (warp.leads()) shapes[row] = shape;
  }
}

template <class Eq, class T>
__global__ void solve_points(Problem<T> problem, Shape<T>* shapes, Solution<T> out) {
  const Warp warp;
  for (int64_t j = warp.first_job(); j < problem.batch * problem.points; j += warp.job_stride()) {
    const int64_t row = j / problem.points;
    Newton<Eq, T> solver;
    bool more = solver.start(problem.z[j], out.guess ? out.guess + j : nullptr, shapes[row],
                             problem.noise(row), T(problem.p / problem.d));
    while (more) more = solver.advance(sweep<Eq>(problem, row, solver.pole(), solver.per_length()));
    if (warp.leads()) solver.store(out.G + j, out.sweeps + j);
  }
}

template <class Eq, class T>
__global__ void pull_points(Problem<T> problem, Shape<T>* shapes, Gradients<T> out, Pulled<T>* pulled) {
  const Warp warp;
  for (int64_t j = warp.first_job(); j < problem.batch * problem.points; j += warp.job_stride()) {
    const int64_t row = j / problem.points;
    const auto at = Adjoint<Eq, T>::of(problem.z[j], out.G[j], shapes[row].reach,
                                       problem.noise(row), T(problem.p / problem.d));
    const Cx<T> w = at.pole();
    const Derivatives<T> g = at.weigh(sweep<Eq>(problem, row, w, at.units.per_length), out.grad[j]);
    if (warp.leads()) {
      out.z[j] = conj(g.z);
      pulled[j] = {w, g.atom, at.units.per_length, g.sigma2.re};
    }
  }
}

// A model has one sum over its points for each parameter, and a last one for sigma. Few sums over
// many points would leave the device idle, so each is then cut into slices with a warp apiece.
inline int64_t count_slices(int64_t sums, int64_t points) {
  const int64_t room = sums ? kScratchForSlices / sums : 0, wanted = points / kPointsPerSlice;
  return room < 2 || wanted < 2 ? 1 : room < wanted ? room : wanted;
}

template <class Eq, class T>
__device__ void store_sum(const Problem<T>& problem, const Gradients<T>& out, int64_t sum, T total) {
  const int64_t row = sum / (problem.atoms + 1), k = sum % (problem.atoms + 1), at = row * problem.atoms + k;
  if (k == problem.atoms) out.sigma[row] = 2 * problem.noise(row) * total;
  else out.theta[at] = total * Eq::atom_slope(problem.theta[at]) * (problem.count(at) * T(1 / problem.d));
}

template <class Eq, class T>
__global__ void gather_parameters(Problem<T> problem, Gradients<T> out, Pulled<T>* pulled, int64_t slices,
                                  T* partial) {
  const Warp warp;
  const int64_t width = problem.atoms + 1;
  for (int64_t job = warp.first_job(); job < problem.batch * width * slices; job += warp.job_stride()) {
    const int64_t sum = job / slices, row = sum / width, k = sum % width;
    const bool is_sigma = k == problem.atoms;
    const T atom = is_sigma ? T(0) : Eq::atom(problem.theta[row * problem.atoms + k]);
    T total = 0;
    for (int64_t j = job % slices * kWarp + warp.first(); j < problem.points; j += slices * kWarp) {
      const Pulled<T> point = pulled[row * problem.points + j];
      const T x = point.w.re - point.per_length * atom, y = point.w.im;
      total += is_sigma ? point.sigma2 : pull(point.atom, y, x, 1 / (x * x + y * y));
    }
    total = warp.sum(total);
    if (!warp.leads()) continue;
    if (slices == 1) store_sum<Eq>(problem, out, sum, total);
    else partial[job] = total;
  }
}

template <class Eq, class T>
__global__ void add_slices(Problem<T> problem, Gradients<T> out, int64_t slices, T* partial) {
  const Warp warp;
  for (int64_t sum = warp.first_job(); sum < problem.batch * (problem.atoms + 1); sum += warp.job_stride()) {
    T total = 0;
    for (int64_t slice = warp.first(); slice < slices; slice += kWarp) total += partial[sum * slices + slice];
    total = warp.sum(total);
    if (warp.leads()) store_sum<Eq>(problem, out, sum, total);
  }
}

// launch(kernel, jobs, arguments...) runs a kernel with a warp for each job, or fewer.
template <class T, class Launch>
void run_solve(const Problem<T>& problem, const Solution<T>& out, T* scratch, Launch launch) {
  auto* shapes = reinterpret_cast<Shape<T>*>(scratch);
  with_model(problem.model, [&](auto eq) {
    using Eq = decltype(eq);
    launch(summarize_models<Eq, T>, problem.batch, problem, shapes);
    launch(solve_points<Eq, T>, problem.batch * problem.points, problem, shapes, out);
  });
}

template <class T, class Launch>
void run_backward(const Problem<T>& problem, const Gradients<T>& out, T* scratch, Launch launch) {
  auto* shapes = reinterpret_cast<Shape<T>*>(scratch);
  auto* pulled = reinterpret_cast<Pulled<T>*>(scratch + kScratchPerModel * problem.batch);
  T* partial = reinterpret_cast<T*>(pulled + problem.batch * problem.points);
  const int64_t sums = problem.batch * (problem.atoms + 1), slices = count_slices(sums, problem.points);
  with_model(problem.model, [&](auto eq) {
    using Eq = decltype(eq);
    launch(summarize_models<Eq, T>, problem.batch, problem, shapes);
    launch(pull_points<Eq, T>, problem.batch * problem.points, problem, shapes, out, pulled);
    launch(gather_parameters<Eq, T>, sums * slices, problem, out, pulled, slices, partial);
    if (slices > 1) launch(add_slices<Eq, T>, sums, problem, out, slices, partial);
  });
}

template <int Stage, class Job>
__global__ void run_stage(Job job) {
  const Warp warp;
  for (int64_t row = warp.first_job(); row < job.batch; row += warp.job_stride()) job.template run<Stage>(warp, row);
}

// A warp counts the values of its row that come before one.
template <class T>
__global__ void count_larger(int64_t batch, int64_t n, const T* values, T* ranks) {
  const Warp warp;
  for (int64_t j = warp.first_job(); j < batch * n; j += warp.job_stride()) {
    T count = 0;
    for (int64_t first = j - j % n, k = first + warp.first(); k < first + n; k += kWarp)
      count += values[k] > values[j] || (values[k] == values[j] && k < j);
    count = warp.sum(count);
    if (warp.leads()) ranks[j] = count;
  }
}

// What a fused loss, of objective.h or penalty.h, runs on.
template <class T, class Launch>
struct OnWarps {
  T* scratch;
  Launch launch;

  template <int Stage, class Job>
  void each(const Job& job) const { launch(run_stage<Stage, Job>, job.batch, job); }
  void rank(int64_t batch, int64_t n, const T* values, T* ranks) const {
    launch(count_larger<T>, batch * n, batch, n, values, ranks);
  }
  void solve(const Problem<T>& problem, const Solution<T>& out) const { run_solve(problem, out, scratch, launch); }
  void backward(const Problem<T>& problem, const Gradients<T>& out) const { run_backward(problem, out, scratch, launch); }
};

}  // namespace cnl::cuda
