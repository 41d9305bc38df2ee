// The CPU kernels. Arithmetic is in double, whatever the tensors hold.
#pragma once

#include "../problem.h"

namespace cnl::cpu {

bool has_avx2();
bool has_threads();

template <class IO>
void solve(const Problem<IO>& problem, const Solution<IO>& out, int threads, bool avx2);

template <class IO>
void backward(const Problem<IO>& problem, const Gradients<IO>& out, int threads, bool avx2);

}  // namespace cnl::cpu
