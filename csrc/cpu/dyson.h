// Newton's method on the traces that eta reads, and the implicit gradient, for one model.
// torchcnl/polynomial/_newton.py is the same in tensor operations, without the warm starts.
#pragma once

#include <cfloat>

#include "cavity.h"
#include "one_noise.h"
#include "threads.h"

namespace cnl::cpu::dyson {

constexpr int kSteps = 8, kBudget = 3000;  // sweeps at one height, and for one point
constexpr double kTolerance = 3e-7, kRough = 1e-3, kSlack = 1e-7, kStride = 3, kShortestStride = 1.01;

constexpr double kRounding = 2e-15;  // a residual that no step can lower
constexpr double kNoisiest = 1e-4;   // the relative error that rounding may leave in a transform
constexpr double kCurved = 10, kLongestLogStep = 5;
constexpr double kClear = 1e-4;  // an imaginary part of this relative size shows which root it is
constexpr double kFirstLift = 4, kHighestLift = 1e30, kLeastLift = 1e-30;

class Solver {
 public:
  std::vector<Number> x, eta;
  int sweeps = 0;

  // eta = coupling (x, 1, lift), and the coupling's further rows are the cavities'. `reach` is about
  // the size of the spectrum.
  Solver(const Pattern& pattern, const Table& table, const Number* coupling, double d, double reach, bool avx2)
      : x(pattern.unknowns), eta(pattern.rows()), s_(pattern), table_(table), coupling_(coupling), d_(d),
        reach_(reach), avx2_(avx2), slot_(pattern.t, pattern.unknowns, pattern.entries), sums_(slot_.count),
        lanes_(8 * slot_.count), lu_(int(x.size())), step_(x), target_(x), drift_(x), by_unknown_(x), scale_(x.size()),
        test_(pattern.t * pattern.t), units_(pattern.t) {
    for (int e = 0; e < s_.entries; ++e) has_inverse_ |= weight(e, s_.unknowns + 1) != 0.0;
    for (int e = 0; e < s_.rows(); ++e)
      for (int i = 0; i < s_.unknowns; ++i)
        if (weight(e, i) != 0.0) links_.push_back({e, i, weight(e, i)});
    int first = 0;
    for (const int side : s_.sides) cavities_.emplace_back(first, side), first += side * side;
  }

  // From the last point's root if there is one, and else from high above.
  bool solve(Number z, Number& transform) {
    sweeps = 0;
    const bool found = (warm_ ? carry(z) : descend(z)) && has_digits();
    transform = transform_;
    return found;
  }

  // At the root in `x`, adds to the gradients the slopes of head * transform. Returns that in z.
  Number pull(Number z, Number head, Table& gradient, Number* by_coupling) {
    sweep(z);
    const int n = s_.unknowns;
    std::vector<Number>&adjoint = step_, &by_back = target_;
    for (int i = 0; i < n; ++i) adjoint[i] = head * by_unknown_[i];
    substitute_transposed(adjoint.data());
    Number by_z = -head * sums_[slot_.slope];
    for (int i = 0; i < n; ++i) by_z += adjoint[i] * drift_[i];
    for (Cavity& cavity : cavities_) cavity.pull(adjoint.data(), by_back.data());
    for (int e = 0; e < s_.rows(); ++e) {
      Number by_eta = e < s_.entries ? head * by_entry(e) : by_back[e - s_.entries];
      for (int i = 0; e < s_.entries && i < n; ++i) by_eta += adjoint[i] * sums_[slot_.products + i * s_.entries + e];
      for (int i = 0; i <= n; ++i) by_coupling[e * s_.columns() + i] += i < n ? by_eta * x[i] : by_eta;
    }
    if (one_noise_) dispatch(one_noise::PullJob{table_, eta.data(), adjoint.data(), z, head, gradient}, avx2_);
    else if (s_.t == 2) dispatch(PullJob<2>{s_, table_, eta.data(), adjoint.data(), z, head, gradient}, avx2_);
    else dispatch(PullJob<0>{s_, table_, eta.data(), adjoint.data(), z, head, gradient}, avx2_);
    return by_z;
  }

 private:
  struct Link {
    int row, unknown;
    Number weight;
  };

  Number weight(int row, int column) const { return coupling_[row * s_.columns() + column]; }
  Number unknown(int slot, size_t i) const { return sums_[slot + s_.unknown[2 * i] * s_.t + s_.unknown[2 * i + 1]]; }
  double moduli(int64_t a, int64_t b) const { return size(sums_[slot_.size + a * s_.t + b]); }
  double clearance() const { return -transform_.imag() / size(sums_[slot_.g_size]); }
  Number by_entry(int e) const { return sums_[slot_.outer + s_.entry[2 * e + 1] * s_.t + s_.entry[2 * e]] / d_; }

  // The unknowns' new values and their slopes by z. Also factors 1 - Jacobian, with each unknown in
  // units of its own terms.
  void sweep(Number z) {
    const int n = s_.unknowns;
    ++sweeps;
    for (int e = 0; e < s_.rows(); ++e) eta[e] = weight(e, n) + lift_ * weight(e, n + 1);
    for (const Link& link : links_) eta[link.row] += link.weight * x[link.unknown];
    if (one_noise_) dispatch(one_noise::SweepJob{table_, eta.data(), z, sums_.data()}, avx2_);
    else if (s_.t == 2) dispatch(SweepJob<2>{s_, table_, eta.data(), z, lanes_.data(), sums_.data()}, avx2_);
    else dispatch(SweepJob<0>{s_, table_, eta.data(), z, lanes_.data(), sums_.data()}, avx2_);
    for (int i = 0; i < n; ++i) {
      const int64_t a = s_.unknown[2 * i], b = s_.unknown[2 * i + 1];
      scale_[i] = moduli(a, b) + std::sqrt(moduli(a, a)) * std::sqrt(moduli(b, b));
      target_[i] = unknown(slot_.trace, i), drift_[i] = -unknown(slot_.outer, i);
      by_unknown_[i] = 0;
      std::fill_n(lu_.row(i), n, 0.0);
    }
    for (const auto& [e, j, value] : links_) {
      if (e >= s_.entries) break;
      by_unknown_[j] += by_entry(e) * value;
      for (int i = 0; i < n; ++i) lu_.row(i)[j] += times(sums_[slot_.products + i * s_.entries + e], value);
    }
    for (Cavity& cavity : cavities_) {
      cavity.convert(target_.data(), eta.data() + s_.entries, scale_.data());
      cavity.push(drift_.data(), 1, nullptr, 0);
      for (int j = 0; j < n; ++j) cavity.push(lu_.row(0) + j, n, coupling_ + s_.entries * s_.columns() + j, s_.columns());
    }
    for (double& scale : scale_) scale = scale == 0 ? 1e-100 : scale;
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) lu_.row(i)[j] = double(i == j) - lu_.row(i)[j] * (scale_[j] / scale_[i]);
    lu_.factor();
  }

  void substitute(Number* v) const {
    for (int i = 0; i < s_.unknowns; ++i) v[i] /= scale_[i];
    lu_.solve(v);
    for (int i = 0; i < s_.unknowns; ++i) v[i] *= scale_[i];
  }

  void substitute_transposed(Number* v) const {
    for (int i = 0; i < s_.unknowns; ++i) v[i] *= scale_[i];
    lu_.solve_transposed(v);
    for (int i = 0; i < s_.unknowns; ++i) v[i] /= scale_[i];
  }

  // Before the `last` stage a rough root will do, if it is well apart from its conjugate.
  bool newton(Number z, bool last) {
    for (int count = 0; count < kSteps; ++count) {
      sweep(z);
      double residual = 0, longest = 0;
      for (size_t i = 0; i < x.size(); ++i) step_[i] = target_[i] - x[i], residual += size(step_[i]) / scale_[i];
      substitute(step_.data());
      for (size_t i = 0; i < x.size(); ++i) longest += size(step_[i]) / scale_[i];
      // At hard edges and atoms the equation nearly allows the unknowns to be rescaled against each
      // other. A step then far exceeds the residual, and keeps to that curve if taken in logarithms.
      const bool curved = longest > kCurved * residual;
      transform_ = sums_[slot_.g];
      for (size_t i = 0; i < x.size(); ++i) advance(i, step_[i], curved), transform_ += by_unknown_[i] * step_[i];
      if (!is_finite(longest + size(transform_))) return false;
      // Where a spectrum has an atom, the transform can be far more sensitive than the unknowns.
      longest += size(transform_ - sums_[slot_.g]) / size(sums_[slot_.g_size]);
      const double rough = last ? 0 : kRough * smaller(10 * clearance(), 1.0);
      if (longest <= (residual <= kRounding * x.size() ? kRough : larger(kTolerance, rough)))
        return transform_.imag() < 0 && physical(kSlack + 10 * longest);
    }
    return false;
  }

  // Just above a gap every root is almost real, and the test of its side needs more digits.
  bool is_plainly_physical(Number z) {
    return clearance() > kClear || (newton(z, true) && physical(kClear * clearance()));
  }

  bool physical(double slack) {
    for (int i = 0; i < s_.t; ++i) units_[i] = std::sqrt(moduli(i, i));
    bool found = is_lower(sums_.data() + slot_.trace, s_.t, slack);
    for (const Cavity& cavity : cavities_) {
      for (int i = 0; i < cavity.side; ++i) units_[i] = std::sqrt(scale_[cavity.first + i * (cavity.side + 1)]);
      found = found && is_lower(x.data() + cavity.first, cavity.side, slack);
    }
    return found;
  }

  // Whether the imaginary part of G, in `units_`, is negative semidefinite, by Cholesky's method.
  bool is_lower(const Number* G, int t, double slack) {
    for (int i = 0; i < t; ++i)
      for (int j = 0; j <= i; ++j) {
        const double unit = units_[i] * units_[j];
        Number value = unit > 0 ? (G[i * t + j] - std::conj(G[j * t + i])) * Number(0, 0.5 / unit) : 0.0;
        for (int l = 0; l < j; ++l) value -= test_[i * t + l] * std::conj(test_[j * t + l]);
        if (i == j && !(value.real() + slack > 0)) return false;
        test_[i * t + j] = i == j ? Number(std::sqrt(value.real() + slack)) : value / test_[j * t + j].real();
      }
    return true;
  }

  // Far above the spectrum the plain iteration settles within t steps, once every inverted matrix
  // has an imaginary shift (the lift) too. The root is followed as that shift is removed, and then
  // down to z.
  bool descend(Number z) {
    const Number top{z.real(), larger(z.imag(), 4 * reach_)};
    warm_ = false;
    for (lift_ = has_inverse_ ? kFirstLift : 0; !start(top, top == z && !has_inverse_); lift_ *= 1e3)
      if (!has_inverse_ || lift_ > kHighestLift) return false;
    if (has_inverse_) {
      const bool reached = follow(lift_, kLeastLift, [&](double lift) { return lift_ = lift, move(top, false); });
      lift_ = 0;
      if (!reached || !move(top, true)) return false;
    }
    warm_ = true;
    return drop(z);
  }

  bool start(Number z, bool last) {
    std::fill(x.begin(), x.end(), 0.0);
    for (int count = 0; count <= s_.t; ++count) sweep(z), x = target_;
    return newton(z, last) && keep(z);
  }

  // Continues from the last point's root directly if that works, and else by a detour above both.
  bool carry(Number z) {
    if (std::abs(z - z_) < z_.imag() ? move(z, true) : (x = root_, newton(z, true) && is_plainly_physical(z) && keep(z)))
      return true;
    const double low = z_.imag(), high = 2 * std::fabs(z.real() - z_.real()) + larger(low, 2 * z.imag());
    const auto climb = [&](double left) { return move({z_.real(), low * (high / left)}, false); };
    return high < reach_ && follow(high, low, climb) && move({z.real(), high}, false) ? drop(z) : descend(z);
  }

  bool drop(Number z) {
    return follow(z_.imag(), z.imag(), [&](double height) { return move({z.real(), height}, height == z.imag()); });
  }

  // From the root that was kept last, by powers of z, which is exact at a hard edge at zero.
  bool move(Number z, bool last) {
    const Number stretch = z_ * std::log(z / z_);
    x = root_;
    for (size_t i = 0; i < x.size(); ++i) advance(i, tangent_[i] * stretch, true);
    return newton(z, last) && keep(z);
  }

  bool keep(Number z) {
    z_ = z, root_ = x, tangent_ = drift_;
    substitute(tangent_.data());
    return true;
  }

  void advance(size_t i, Number step, bool in_logarithms) {
    x[i] = in_logarithms && size(step) < kLongestLogStep * size(x[i]) ? x[i] * std::exp(step / x[i]) : x[i] + step;
  }

  // Whether the rounding of the unknowns' terms leaves the transform enough of them.
  bool has_digits() {
    step_ = by_unknown_;
    substitute_transposed(step_.data());
    double noise = 0;
    for (size_t i = 0; i < x.size(); ++i) noise += size(step_[i]) * scale_[i];
    return noise * DBL_EPSILON <= kNoisiest * size(sums_[slot_.g_size]);
  }

  // Lowers a parameter from `high` to `low`, with a shorter stride after each failure.
  template <class Stage>
  bool follow(double high, double low, Stage&& stage) {
    double stride = kStride;
    while (high > low && sweeps < kBudget && stride > kShortestStride) {
      const double lower = larger(low, high / stride);
      const int before = sweeps;
      if (stage(lower)) {
        const int spent = sweeps - before;
        high = lower;
        if (spent <= 4) stride = larger(stride, smaller(stride * stride, spent <= 2 ? 81.0 : kStride));
      } else {
        stride = std::sqrt(high / lower);
      }
    }
    return high == low;
  }

  const Pattern& s_;
  const Table& table_;
  const Number* coupling_;
  double d_, reach_, lift_ = 0;
  bool avx2_, one_noise_ = one_noise::suits(s_), warm_ = false, has_inverse_ = false;
  Number z_, transform_;
  Slots slot_;
  std::vector<Number> sums_;
  std::vector<double> lanes_;
  Factors lu_;
  std::vector<Number> step_, target_, drift_, by_unknown_, root_, tangent_;
  std::vector<double> scale_;
  std::vector<Number> test_;
  std::vector<double> units_;
  std::vector<Cavity> cavities_;
  std::vector<Link> links_;  // the coupling where it is not zero
};

}  // namespace cnl::cpu::dyson
