// A number with its derivatives by N variables, so that a formula is written once, as its value.
#pragma once

#include "complex.h"

namespace cnl {

template <class T, int N>
struct Dual {
  T value, by[N];

  CNL_FN Dual(T constant = 0) : value(constant), by{} {}

  // Past the first N, a variable is a constant.
  CNL_FN static Dual variable(T value, int index) {
    Dual x(value);
    for (int i = 0; i < N; ++i) x.by[i] = i == index;
    return x;
  }

  // f(x) and f(x, y), from the value and the slopes.
  CNL_FN static Dual of(T value, T by_x, const Dual& x) {
    Dual f(value);
    for (int i = 0; i < N; ++i) f.by[i] = by_x * x.by[i];
    return f;
  }
  CNL_FN static Dual of(T value, T by_x, const Dual& x, T by_y, const Dual& y) {
    Dual f(value);
    for (int i = 0; i < N; ++i) f.by[i] = by_x * x.by[i] + by_y * y.by[i];
    return f;
  }

  friend CNL_FN bool operator<(const Dual& x, const Dual& y) { return x.value < y.value; }
  friend CNL_FN bool operator>(const Dual& x, const Dual& y) { return x.value > y.value; }
  friend CNL_FN Dual operator+(const Dual& x, const Dual& y) { return of(x.value + y.value, 1, x, 1, y); }
  friend CNL_FN Dual operator-(const Dual& x, const Dual& y) { return of(x.value - y.value, 1, x, -1, y); }
  friend CNL_FN Dual operator*(T factor, const Dual& x) { return of(factor * x.value, factor, x); }
  friend CNL_FN Dual operator*(const Dual& x, const Dual& y) { return of(x.value * y.value, y.value, x, x.value, y); }
  friend CNL_FN Dual operator/(const Dual& x, const Dual& y) {
    const T per = 1 / y.value, ratio = x.value * per;
    return of(ratio, per, x, -ratio * per, y);
  }
  friend CNL_FN Dual square_root(const Dual& x) {
    const T root = std::sqrt(x.value);
    return of(root, T(0.5) / root, x);
  }
  friend CNL_FN Dual logarithm(const Dual& x) { return of(std::log(x.value), 1 / x.value, x); }
  friend CNL_FN Dual exponential(const Dual& x) {
    const T power = std::exp(x.value);
    return of(power, power, x);
  }
  friend CNL_FN Dual arc_sinh(const Dual& x) { return of(std::asinh(x.value), 1 / std::sqrt(1 + x.value * x.value), x); }
};

}  // namespace cnl
