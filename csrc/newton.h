// The safeguarded Newton driver for one point, as a state machine: the caller sweeps at `pole()`
// and hands the result to `advance()`. A GPU warp shares one; a CPU core takes the first stage of
// many points at once, from the same `cold_start` and `newton_step`.
// torchcnl/_backends/tensor.py is the same algorithm in tensor operations.
#pragma once

#include <type_traits>

#include "equations.h"

namespace cnl {

// Newton steps at one height (Im z), before a higher one is tried.
constexpr int kStepsPerHeight = 9;
constexpr int kSweepBudget = 2000;

// The last Newton step, relative to the root. The error left is about its square.
template <class IO> CNL_FN constexpr double step_tolerance() { return sizeof(IO) == 8 ? 2e-7 : 1e-4; }
template <class T> CNL_FN constexpr T rounding() { return T(sizeof(T) == 8 ? 9e-16 : 5e-7); }

// 1 / G = z - mean - variance * G, closed with a rough G of the same spread.
template <class Eq, class T>
CNL_FN Cx<T> cold_start(Cx<T> z, T mean, T spread) {
  const Cx<T> centred = z - mean, rough = inverse(Cx<T>{centred.re, z.im + spread});
  return Eq::convert(inverse(centred - spread * (spread * rough)));
}

template <class T>
struct Step {
  Cx<T> x;
  bool settled, physical;
};

// Free of branches, so that a loop of steps vectorises. Above the `last` height a rough root will do.
template <class Eq, class IO, class T>
CNL_FN Step<T> newton_step(Cx<T> x, Cx<T> z, Units<T> units, Sweep<T> sweep, bool last) {
  if constexpr (std::is_same_v<Eq, Empirical>) {
    return {sweep.S, true, is_finite(magnitude(sweep.S))};
  } else {
    const Residual<T> r = Eq::residual(x, z, units, sweep);
    const Cx<T> per_J = inverse(r.J), delta = r.f * per_J, next = x - delta;
    const T size = magnitude(next), lift = magnitude(next.im);
    const T noise = rounding<T>() * r.terms * magnitude(per_J);
    const T allowed = (last ? T(step_tolerance<IO>()) * size : T(0.05) * lift) + noise;
    // Far in the tails Im G is tiny beside Re G, yet the loss is its logarithm: test it apart.
    const bool settled =
        (magnitude(delta) <= allowed) & (magnitude(delta.im) * size <= 100 * allowed * lift);
    // Near the axis the roots come in almost conjugate pairs: stay on the physical side.
    return {{next.re, Eq::kHalfPlane * lift}, settled, Eq::physical(next, z, units, 100 * allowed / size)};
  }
}

// T is the precision of the arithmetic, IO that of the tensors.
template <class Eq, class T, class IO = T>
class Newton {
 public:
  // False if the input is bad; `store` then reports why.
  CNL_FN bool start(Cx<IO> point, const Cx<IO>* guess, Shape<T> shape, T sigma, T kappa) {
    const Cx<T> z = cast<T>(point);
    if (!is_finite(shape.reach)) return fail(kBadParameter);
    if (!(z.im > 0) || !is_finite(magnitude(z))) return fail(kBadPoint);
    units_ = Units<T>::of(z, shape.reach, sigma, kappa);
    z_ = units_.per_length * z;
    mean_ = units_.per_length * shape.mean;
    spread_ = units_.per_length * shape.spread;
    height_ = z_.im;
    anchor_height_ = 0;
    ratio_ = 4;
    steps_ = sweeps_ = 0;
    x_ = guess ? Eq::convert((1 / units_.per_length) * cast<T>(*guess)) : restart();
    return true;
  }

  CNL_FN T per_length() const { return units_.per_length; }
  CNL_FN Cx<T> pole() const { return Eq::pole(x_, Cx<T>{z_.re, height_}, units_); }

  // True while another sweep is needed.
  CNL_FN bool advance(Sweep<T> sweep) {
    const bool last = height_ == z_.im;
    const Step<T> step = newton_step<Eq, IO>(x_, Cx<T>{z_.re, height_}, units_, sweep, last);
    x_ = step.x;
    ++sweeps_;
    ++steps_;
    if (step.settled) return step.physical ? !last && descend() : retreat();
    return (steps_ < kStepsPerHeight && is_finite(magnitude(x_))) || retreat();
  }

  // For a caller that has tried Im z itself in vain.
  CNL_FN bool skip_first_stage(int sweeps) {
    sweeps_ = sweeps;
    return retreat();
  }

  CNL_FN void store(Cx<IO>* G, int32_t* sweeps) const {
    *sweeps = sweeps_;
    *G = sweeps_ < 0 ? Cx<IO>{IO(NAN), IO(NAN)} : cast<IO>(units_.per_length * Eq::convert(x_));
    // A root that the tensor's precision cannot hold is no answer either.
    if (sweeps_ > 0 && !is_finite(magnitude(*G))) {
      *sweeps = kNotConverged;
      *G = {IO(NAN), IO(NAN)};
    }
  }

 private:
  CNL_FN Cx<T> restart() const { return cold_start<Eq>(Cx<T>{z_.re, height_}, mean_, spread_); }

  // Keep this root as the anchor and lower Im z, faster after an easy stage.
  CNL_FN bool descend() {
    anchor_ = x_;
    anchor_height_ = height_;
    if (steps_ <= 2) ratio_ = smaller(ratio_ * ratio_, T(256));
    return aim(larger(z_.im, height_ / ratio_));
  }

  // Go back to the anchor with a shorter stride, or higher up if there is none yet.
  CNL_FN bool retreat() {
    if (std::is_same_v<Eq, Empirical>) return fail(kNotConverged);
    if (anchor_height_ == 0) {
      height_ = larger(4 * height_, spread_ / 4);
      x_ = restart();
      return aim(height_);
    }
    x_ = anchor_;
    ratio_ = std::sqrt(anchor_height_ / height_);
    return aim(larger(z_.im, anchor_height_ / ratio_));
  }

  CNL_FN bool aim(T height) {
    height_ = height;
    steps_ = 0;
    return sweeps_ < kSweepBudget || fail(kNotConverged);
  }

  CNL_FN bool fail(Failure why) {
    sweeps_ = why;
    return false;
  }

  Units<T> units_;
  Cx<T> z_, x_, anchor_;
  T mean_, spread_, height_, anchor_height_, ratio_;
  int32_t steps_, sweeps_;
};

}  // namespace cnl
