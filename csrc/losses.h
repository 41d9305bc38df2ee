// The bindings of the fused losses, which the CPU and CUDA modules share.
#pragma once

#include <nanobind/stl/vector.h>

#include <algorithm>
#include <cstring>

#include "arrays.h"
#include "objective.h"
#include "penalty.h"

namespace cnl {

inline int64_t side(const Array& array, size_t axis) {
  if (axis >= array.ndim()) throw std::invalid_argument("an array has too few dimensions");
  return array.shape(axis);
}

// Calls `work(zero)` without the GIL, where `zero` has the type of `like`.
template <class Work>
bool in_precision_of(const Array& like, int device_type, Work work) {
  if (like.device_type() != device_type) throw std::invalid_argument("an array is on the wrong kind of device");
  const nb::gil_scoped_release unlocked;
  return like.dtype() == nb::dtype<float>() ? work(0.0f) : work(0.0);
}

inline Reals reals_of(const Array& array, const Array& like, int64_t size, const char* name) {
  if (array.dtype() == nb::dtype<float>()) return {data_of<float>(array, like, size, name), true};
  return {data_of<double>(array, like, size, name), false};
}

// `basis` is (batch, steps, ...).
template <class T>
LanczosStep<T> lanczos_step(const Array& product, const Array& basis, const Array& small, int64_t step) {
  const int64_t batch = side(basis, 0), steps = side(basis, 1);
  if (batch == 0 || step < 0 || step >= steps) throw std::invalid_argument("no such step");
  const int64_t size = basis.size() / (batch * steps);
  return {batch, steps, size, step, data_of<T>(product, basis, batch * size, "product"),
          data_of<T>(basis, basis, basis.size(), "basis"), data_of<T>(small, basis, batch * steps * steps, "small")};
}

// Each returns whether its results are known to be finite. `Device::run` takes the job, the results
// to look at, scratch space, the device's number and its own arguments.
template <class Device, class... Extra>
void define_losses(nb::module_& module) {
  const auto plain = [] { return nb::arg(); };
  const auto array = [] { return nb::arg().noconvert(); };
  const auto optional = [] { return nb::arg().noconvert().none(); };
  module.def("objective_work", [](int64_t batch, int64_t nodes, int64_t d) {
    return Objective<float>::work_size(batch, nodes, d) + Device::scratch_size(batch, nodes);
  });
  module.def(
      "objective",
      [](const std::vector<double>& settings, bool bound_noise, bool by_matrix, bool known, bool warm, Array s,
         Array table, Array a, Array sigma, Array unit, Array seen, Array work, Array sweeps, Array loss,
         Array gradient, Extra... extra) {
        return in_precision_of(s, Device::kType, [&](auto zero) {
          using T = decltype(zero);
          const int64_t d = side(s, s.ndim() - 1), nodes = side(sweeps, sweeps.ndim() - 1), batch = loss.size();
          const std::vector<T> numbers(settings.begin(), settings.end());
          Settings<T> w;
          if (numbers.size() * sizeof(T) != sizeof w) throw std::invalid_argument("settings has the wrong size");
          std::memcpy(&w, numbers.data(), sizeof w);
          if (!(larger(w.lowest_count, w.floor_index) < d) || (known && by_matrix))
            throw std::invalid_argument("the settings do not agree");
          Objective<T> job{w, batch, d, nodes, bound_noise, by_matrix, known, warm,
                           data_of<T>(s, s, batch * d, "s"),
                           data_of<T>(table, s, 2 * d, "table"),
                           reals_of(a, s, batch * d, "a"),
                           reals_of(sigma, s, batch, "sigma"),
                           unit.is_valid() ? reals_of(unit, s, batch, "unit") : Reals{},
                           data_of<int32_t>(sweeps, s, batch * nodes, "sweeps"),
                           data_of<T>(loss, s, batch, "loss"),
                           data_of<T>(gradient, s, batch * (d + 1 + by_matrix * d), "gradient")};
          const int64_t own = job.work_size(batch, nodes, d);
          T* space = data_of<T>(work, s, own + Device::scratch_size(batch, nodes), "work");
          job.lay_out(data_of<T>(seen, s, job.seen_size(batch, nodes), "seen"), space);
          return Device::run(job, job.loss, space + own, s.device_id(), extra...);
        });
      },
      plain(), plain(), plain(), plain(), plain(), array(), array(), array(), array(), optional(), array(),
      array(), array(), array(), array(), (void(sizeof(Extra)), array())...);
  module.def(
      "lanczos_step",
      [](Array product, Array basis, Array small, int64_t step, Extra... extra) {
        return in_precision_of(basis, Device::kType, [&](auto zero) {
          decltype(zero)* none = nullptr;
          return Device::run(lanczos_step<decltype(zero)>(product, basis, small, step), none, none,
                             basis.device_id(), extra...);
        });
      },
      array(), array(), array(), plain(), (void(sizeof(Extra)), array())...);
  module.def(
      "spectral_cost",
      [](Array matrices, Array sizes, Array target, Array work, Array cost, bool is_rule, double scale, double blur,
         double far, double resolution, Extra... extra) {
        return in_precision_of(matrices, Device::kType, [&](auto zero) {
          using T = decltype(zero);
          using Job = SpectralCost<T>;
          const int64_t batch = side(matrices, 0), n = side(matrices, 1), nodes = side(target, 1);
          if (n < 1 || n > Job::kWidest || nodes < 1) throw std::invalid_argument("matrices has the wrong size");
          const Job job{batch, n, nodes, is_rule, T(scale), T(blur), T(far), T(resolution),
                        data_of<T>(sizes, matrices, batch, "sizes", true),
                        data_of<T>(target, matrices, 7 * nodes, "target"),
                        data_of<T>(matrices, matrices, batch * n * n, "matrices"),
                        data_of<T>(work, matrices, batch * Job::work_per_matrix(n), "work"),
                        data_of<T>(cost, matrices, batch, "cost")};
          return Device::run(job, job.cost, static_cast<T*>(nullptr), matrices.device_id(), extra...);
        });
      },
      array(), optional(), array(), array(), array(), plain(), plain(), plain(), plain(), plain(),
      (void(sizeof(Extra)), array())...);
}

}  // namespace cnl
