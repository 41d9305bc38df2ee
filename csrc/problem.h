// What every kernel is given, and what it reports.
#pragma once

#include <cstdint>

#include "complex.h"

namespace cnl {

// The numbers are those of torchcnl/_backends/equations.py and status.py.
enum Model : int { kSignalPlusNoise = 0, kCompoundWishart = 1, kEmpirical = 2 };
enum Failure : int32_t { kNotConverged = -1, kBadPoint = -2, kBadParameter = -3 };

// `batch` models of `atoms` parameters each, evaluated at `points` points each. Row-major.
template <class T>
struct Problem {
  Model model;
  int64_t batch, points, atoms;
  double p, d;
  const Cx<T>* z;
  const T* theta;   // a, b, or the observed eigenvalues
  const T* counts;  // how often each atom occurs; null for once
  const T* sigma;   // null where the model has none

  CNL_FN T count(int64_t index) const { return counts ? counts[index] : T(1); }
  CNL_FN T noise(int64_t row) const { return sigma ? sigma[row] : T(0); }
};

template <class T>
struct Solution {
  const Cx<T>* guess;  // a warm start, or null
  Cx<T>* G;            // NaN where the solve failed
  int32_t* sweeps;     // sweeps spent on each point, or a Failure
};

// PyTorch's convention: z gets grad * conj(dG/dz), a real parameter Re(conj(grad) * dG).
template <class T>
struct Gradients {
  const Cx<T>* G;
  const Cx<T>* grad;
  Cx<T>* z;
  T* theta;
  T* sigma;
};

}  // namespace cnl
