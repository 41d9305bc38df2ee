// A complex number that works on the host and the device, in plain real arithmetic.
// std::complex guards every product and quotient against overflow; callers here rescale instead.
#pragma once

#include <cmath>

#if defined(__CUDACC__)
#define CNL_FN __host__ __device__ __forceinline__
#else
#define CNL_FN inline __attribute__((always_inline))
#endif

namespace cnl {

template <class T>
struct Cx {
  T re, im;
};

template <class T> CNL_FN Cx<T> operator+(Cx<T> a, Cx<T> b) { return {a.re + b.re, a.im + b.im}; }
template <class T> CNL_FN Cx<T> operator-(Cx<T> a, Cx<T> b) { return {a.re - b.re, a.im - b.im}; }
template <class T> CNL_FN Cx<T> operator+(Cx<T> a, T b) { return {a.re + b, a.im}; }
template <class T> CNL_FN Cx<T> operator-(Cx<T> a, T b) { return {a.re - b, a.im}; }
template <class T> CNL_FN Cx<T> operator-(T a, Cx<T> b) { return {a - b.re, -b.im}; }
template <class T> CNL_FN Cx<T> operator*(T a, Cx<T> b) { return {a * b.re, a * b.im}; }
template <class T> CNL_FN Cx<T> operator*(Cx<T> a, Cx<T> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class T> CNL_FN T larger(T a, T b) { return a > b ? a : b; }
template <class T> CNL_FN T smaller(T a, T b) { return a < b ? a : b; }
template <class T> CNL_FN T magnitude(T a) { return std::fabs(a); }
// |re| + |im|: within sqrt(2) of the modulus, without a square root.
template <class T> CNL_FN T magnitude(Cx<T> a) { return std::fabs(a.re) + std::fabs(a.im); }
template <class T> CNL_FN bool is_finite(T a) { return a - a == T(0); }
template <class T> CNL_FN Cx<T> conj(Cx<T> a) { return {a.re, -a.im}; }

template <class T> CNL_FN Cx<T> inverse(Cx<T> a) {
  const T r = T(1) / (a.re * a.re + a.im * a.im);
  return {a.re * r, -a.im * r};
}

template <class To, class From> CNL_FN Cx<To> cast(Cx<From> a) { return {To(a.re), To(a.im)}; }

}  // namespace cnl
