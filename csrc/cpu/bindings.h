// What the parts of torchcnl._cpu that take NumPy arrays share.
#pragma once

#include "../arrays.h"

namespace cnl {

template <class T, size_t N> using In = nb::ndarray<const T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
template <class T, size_t N> using Out = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;

template <class A>
bool has_shape(const A& array, std::initializer_list<int64_t> shape) {
  size_t axis = 0;
  for (const int64_t side : shape)
    if (int64_t(array.shape(axis++)) != side) return false;
  return true;
}

inline void require(bool sizes_agree) {
  if (!sizes_agree) throw std::invalid_argument("the arrays' sizes do not agree");
}

void define_fused(nb::module_& module);
void define_spectra(nb::module_& module);
void define_polynomial(nb::module_& module);

}  // namespace cnl
