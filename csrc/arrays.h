// From DLPack arrays to the kernels' plain pointers, with every size and type checked.
// No torch header is included, so one build works with every torch.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <complex>
#include <stdexcept>
#include <string>

#include "problem.h"

namespace cnl {

namespace nb = nanobind;
using Array = nb::ndarray<nb::c_contig>;

template <class T> struct Stored { using type = T; };
template <class T> struct Stored<Cx<T>> { using type = std::complex<T>; };

// The data of an array that must hold `size` values of type T, on the device of `like`.
template <class T>
T* data_of(const Array& array, const Array& like, int64_t size, const char* name, bool optional = false) {
  if (optional && !array.is_valid()) return nullptr;
  if (!array.is_valid() || array.dtype() != nb::dtype<typename Stored<T>::type>() ||
      int64_t(array.size()) != size || array.device_type() != like.device_type() ||
      array.device_id() != like.device_id())
    throw std::invalid_argument(std::string(name) + " has the wrong dtype, size or device");
  return static_cast<T*>(array.data());
}

// The arguments that forward and backward share.
struct Inputs {
  int model;
  double p, d;
  const Array &z, &theta, &counts, &sigma;

  bool single() const { return theta.dtype() == nb::dtype<float>(); }

  template <class T>
  T* data(const Array& array, int64_t size, const char* name, bool optional = false) const {
    return data_of<T>(array, theta, size, name, optional);
  }

  // Without `complex_points`, z only gives the number of points.
  template <class T>
  Problem<T> problem(int device_type, bool complex_points = true) const {
    if (theta.device_type() != device_type)
      throw std::invalid_argument("theta is on the wrong kind of device for this kernel");
    if (model < kSignalPlusNoise || model > kEmpirical) throw std::invalid_argument("unknown model");
    const int64_t atoms = theta.ndim() ? theta.shape(theta.ndim() - 1) : 0;
    if (atoms == 0) throw std::invalid_argument("theta is empty");
    const int64_t batch = theta.size() / atoms, points = batch ? z.size() / batch : 0;
    return {Model(model), batch, points, atoms, p, d,
            complex_points ? data<Cx<T>>(z, batch * points, "z") : nullptr,
            data<T>(theta, batch * atoms, "theta"),
            data<T>(counts, batch * atoms, "counts", true),
            data<T>(sigma, batch, "sigma", true)};
  }

  template <class T>
  Solution<T> solution(const Array& guess, const Array& G, const Array& sweeps) const {
    return {data<Cx<T>>(guess, z.size(), "guess", true), data<Cx<T>>(G, z.size(), "G"),
            data<int32_t>(sweeps, z.size(), "sweeps")};
  }

  template <class T>
  Gradients<T> gradients(const Array& G, const Array& grad, const Array& by_z,
                         const Array& by_theta, const Array& by_sigma) const {
    return {data<Cx<T>>(G, z.size(), "G"), data<Cx<T>>(grad, z.size(), "grad"),
            data<Cx<T>>(by_z, z.size(), "by_z"), data<T>(by_theta, theta.size(), "by_theta"),
            data<T>(by_sigma, theta.size() / theta.shape(theta.ndim() - 1), "by_sigma")};
  }
};

// Defines `solve` and `backward` on `module`. Device supplies the kernels and its own
// trailing arguments, so that the CPU and CUDA modules have one calling convention.
template <class Device, class... Extra>
void define_kernels(nb::module_& module) {
  const auto array = [] { return nb::arg().noconvert(); };
  const auto optional = [] { return nb::arg().noconvert().none(); };
  module.def(
      "solve",
      [](int model, double p, double d, Array z, Array theta, Array counts, Array sigma,
         Array guess, Array G, Array sweeps, Extra... extra) {
        const Inputs in{model, p, d, z, theta, counts, sigma};
        const auto run = [&](auto zero) {
          using T = decltype(zero);
          const Problem<T> problem = in.problem<T>(Device::kType);
          return Device::solve(in, problem, in.solution<T>(guess, G, sweeps), extra...);
        };
        const nb::gil_scoped_release unlocked;
        return in.single() ? run(0.0f) : run(0.0);
      },
      nb::arg(), nb::arg(), nb::arg(), array(), array(), optional(), optional(), optional(),
      array(), array(), (void(sizeof(Extra)), array())...);
  module.def(
      "backward",
      [](int model, double p, double d, Array z, Array theta, Array counts, Array sigma, Array G,
         Array grad, Array by_z, Array by_theta, Array by_sigma, Extra... extra) {
        const Inputs in{model, p, d, z, theta, counts, sigma};
        const auto run = [&](auto zero) {
          using T = decltype(zero);
          const Problem<T> problem = in.problem<T>(Device::kType);
          Device::backward(in, problem, in.gradients<T>(G, grad, by_z, by_theta, by_sigma), extra...);
        };
        const nb::gil_scoped_release unlocked;
        in.single() ? run(0.0f) : run(0.0);
      },
      nb::arg(), nb::arg(), nb::arg(), array(), array(), optional(), optional(), array(), array(),
      array(), array(), array(), (void(sizeof(Extra)), array())...);
}

}  // namespace cnl
