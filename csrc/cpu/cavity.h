// What a Haar letter reads in place of the traces T that a Gaussian one reads: X = (1 + T B)^-1 T,
// where B is the self-energy that the letter's adjoint gives the same blocks. With P = (1 + T B)^-1
// and Q = (1 + B T)^-1, its differential is P dT Q - X dB X.
#pragma once

#include "factors.h"

namespace cnl::cpu::dyson {

// Each argument is an array over all the unknowns, of which this one's matrix starts at `first`.
class Cavity {
 public:
  int first, side;

  Cavity(int first, int side)
      : first(first), side(side), lu_(side), P_(side * side), Q_(P_), X_(P_), in_(P_), half_(P_), out_(P_) {}

  // Turns T into X, and the sizes of T's terms into those of X's.
  void convert(Number* T, const Number* B, double* scale) {
    T += first, B += first, scale += first;
    resolve(T, B, P_), resolve(B, T, Q_);
    multiply(P_.data(), T, X_.data());
    std::copy(X_.begin(), X_.end(), T);
    each([&](int i, int j) {
      double total = size(X_[at(i, j)]) + std::sqrt(size(X_[at(i, i)])) * std::sqrt(size(X_[at(j, j)]));
      each([&](int k, int l) { total += size(P_[at(i, k)]) * scale[at(k, l)] * size(Q_[at(l, j)]); });
      out_[at(i, j)] = total;
    });
    each([&](int i, int j) { scale[at(i, j)] = out_[at(i, j)].real(); });
  }

  // Turns dT into dX. Their entries are `step` apart, and those of dB, which may be null, `stride`.
  void push(Number* dT, int step, const Number* dB, int stride) {
    each([&](int i, int j) { in_[at(i, j)] = dT[(first + at(i, j)) * step]; });
    sandwich(P_, Q_);
    each([&](int i, int j) { dT[(first + at(i, j)) * step] = out_[at(i, j)]; });
    if (!dB) return;
    each([&](int i, int j) { in_[at(i, j)] = dB[(first + at(i, j)) * stride]; });
    sandwich(X_, X_);
    each([&](int i, int j) { dT[(first + at(i, j)) * step] -= out_[at(i, j)]; });
  }

  // Turns the slopes by X into those by T, and gives those by B.
  void pull(Number* slope, Number* by_B) {
    each([&](int i, int j) { in_[at(j, i)] = slope[first + at(i, j)]; });
    sandwich(Q_, P_);
    each([&](int i, int j) { slope[first + at(i, j)] = out_[at(j, i)]; });
    sandwich(X_, X_);
    each([&](int i, int j) { by_B[first + at(i, j)] = -out_[at(j, i)]; });
  }

 private:
  using Matrix = std::vector<Number>;

  int at(int i, int j) const { return i * side + j; }
  template <class Visit>
  void each(Visit&& visit) const {
    for (int i = 0; i < side; ++i)
      for (int j = 0; j < side; ++j) visit(i, j);
  }

  void multiply(const Number* A, const Number* B, Number* product) const {
    each([&](int i, int j) {
      Number total = 0;
      for (int k = 0; k < side; ++k) total += times(A[at(i, k)], B[at(k, j)]);
      product[at(i, j)] = total;
    });
  }

  // out_ = left in_ right.
  void sandwich(const Matrix& left, const Matrix& right) {
    multiply(left.data(), in_.data(), half_.data());
    multiply(half_.data(), right.data(), out_.data());
  }

  // inverse = (1 + A B)^-1.
  void resolve(const Number* A, const Number* B, Matrix& inverse) {
    multiply(A, B, lu_.row(0));
    each([&](int i, int j) { inverse[at(i, j)] = i == j, lu_.row(i)[j] += double(i == j); });
    lu_.factor();
    for (int i = 0; i < side; ++i) lu_.solve_transposed(&inverse[at(i, 0)]);
  }

  Factors lu_;
  Matrix P_, Q_, X_, in_, half_, out_;
};

}  // namespace cnl::cpu::dyson
