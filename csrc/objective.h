// The fused form of torchcnl/_loss/objective.py, with its gradient, for the CPU and CUDA. A *team*
// is one thread or a warp, and takes one model. Lengths are in units of the top singular value.
#pragma once

#include "dual.h"
#include "problem.h"

namespace cnl {

// `_settings` in _loss/fused_objective.py fills this in, from constants that say what they are.
template <class T>
struct Settings {
  T price, cramer, rounding, large_misfit, most_implied, waived, revived, weyl, signal_slope, ceiling_slope,
      floor_slope, tiny, floor_blur, angle, reach, far, beside_lowest, beside_top, p, lowest_count, floor_index;
};

// A model's tensor, which may be narrower than the arithmetic.
struct Reals {
  const void* data;
  bool is_single;

  template <class T>
  CNL_FN T at(int64_t i) const {
    return is_single ? T(static_cast<const float*>(data)[i]) : T(static_cast<const double*>(data)[i]);
  }
};

template <class T>
struct Objective {
  Settings<T> w;
  int64_t batch, d, nodes;
  bool bound_noise, by_matrix;
  bool known, warm;             // whether an earlier call has filled `seen`, and `work`
  const T *s, *table;           // the descending singular values, and `noise_table`
  Reals raw_a, raw_sigma, unit;  // with a unit, before the transforms of scaled.py
  int32_t* sweeps;
  T *loss, *gradient;           // by a, by sigma and, with `by_matrix`, by s

  // What depends on s alone, and what a step computes. H is the data's Cauchy transform.
  Cx<T> *z, *weight, *G, *H, *by_G, *by_H, *by_z, *by_data_z;
  T *mass, *spacing, *sizes, *slopes, *ranks, *a, *by_a, *squares, *by_squares, *level, *by_level, *by_spacing, *unused;

  static int64_t seen_size(int64_t batch, int64_t nodes) { return batch * (5 * nodes + 1); }
  static int64_t work_size(int64_t batch, int64_t nodes, int64_t d) { return batch * (12 * nodes + 7 * d + 4); }

  void lay_out(T* seen, T* work) {
    const auto points = [&](T*& from) { return reinterpret_cast<Cx<T>*>(from += 2 * batch * nodes) - batch * nodes; };
    const auto reals = [&](T*& from, int64_t each) { return (from += batch * each) - batch * each; };
    z = points(seen), weight = points(seen), mass = reals(seen, nodes), spacing = seen;
    for (Cx<T>** part : {&G, &H, &by_G, &by_H, &by_z, &by_data_z}) *part = points(work);
    for (T** part : {&sizes, &slopes, &ranks, &a, &by_a, &squares, &by_squares}) *part = reals(work, d);
    for (T** part : {&level, &by_level, &by_spacing, &unused}) *part = reals(work, 1);
  }

  CNL_FN T length(int64_t row) const { return s[row * d] > 0 ? s[row * d] : T(1); }
  CNL_FN T value(int64_t row, int64_t k) const { return s[row * d + k] / length(row); }

  // The variables of a `Dual`: one size of `a`, sigma, one of s, and the six of s that set `Scales`.
  enum { kSize, kSigma, kValue, kAnchors, kAll = kAnchors + 6 };

  // `floor_width`, `nodes.above_noise` and the scalars of `Prior`.
  template <class D>
  struct Scales {
    int64_t anchors[6];
    D least, ceiling, floor, low, scale, start, step, angle;
  };

  template <class D, class Team>
  CNL_FN Scales<D> scales(Team team, int64_t row) const {
    const int64_t m = int64_t(w.lowest_count), last = d - 1, floor_index = int64_t(w.floor_index);
    Scales<D> c{{0, last, last - m, 2 * m < d ? last - 2 * m : 0, floor_index, 0}};
    D at[6];
    for (int i = 0; i < 5; ++i) at[i] = D::variable(value(row, c.anchors[i]), kAnchors + i);
    D width = m ? at[2] - at[1] : T(0.25) * at[0];
    if (m && 2 * m < d) width = smaller(width, T(2) * (at[3] - at[2]));
    width = larger(width, larger(w.beside_lowest * at[2], w.beside_top * at[0]));
    if (!(width.value > 0)) width = 1;

    c.least = T(1e-3) * width;
    const T least = c.least.value * length(row);
    T most = 0, where = 0;
    for (int64_t k = team.first(); k <= d - larger<int64_t>(m, 1); k += team.size())
      if (const T ratio = table[d + k] * (least / larger(s[row * d + k], least)); ratio > most) most = ratio, where = k;
    const T most_of_all = team.max(most);
    c.anchors[5] = int64_t(team.max(most == most_of_all ? where : T(0)));
    at[5] = D::variable(value(row, c.anchors[5]), kAnchors + 5);
    c.ceiling = (1 / table[d + c.anchors[5]]) * larger(at[5], c.least);
    c.floor = smaller((1 / table[floor_index]) * larger(at[4], c.least), c.ceiling);

    c.low = larger(at[1], at[2] - width);
    c.scale = (w.floor_blur / w.angle) * width;
    c.start = T(-1) * arc_sinh(smaller(c.low / c.scale, D(1)));
    c.step = (T(1) / nodes) * (arc_sinh((w.reach * at[0] + width - c.low) / c.scale) - c.start);
    c.angle = larger(c.step, D(w.angle));
    return c;
  }

  template <class D>
  CNL_FN void node(const Scales<D>& c, int64_t j, Cx<D>& point, Cx<D>& share) const {
    const D rising = T(0.5) * exponential(c.start + (j + T(0.5)) * c.step), falling = T(0.25) / rising;
    const D stretch = c.scale * (rising + falling);
    const Cx<D> x{c.low + c.scale * (rising - falling), c.angle * stretch};
    point = x * x, share = (T(0.6366197723675814) * c.step * stretch) * x;  // 2 / pi
  }

  // The size of a parameter, and its derivative by what is stored.
  struct Size {
    T value, slope;
  };

  CNL_FN Size size(int64_t row, int64_t k) const {
    const bool is_a = k < d;
    const T stored = is_a ? raw_a.at<T>(row * d + k) : raw_sigma.at<T>(row);
    T x = stored / length(row), slope = 1 / length(row);
    if (unit.data) {
      const T at = smaller(w.far, is_a ? larger(-w.far, stored) : stored), factor = unit.at<T>(row) / length(row);
      x = factor * (is_a ? std::sinh(at) : std::exp(at));
      slope = at != stored ? 0 : is_a ? std::sqrt(factor * factor + smaller(x * x, T(1e36))) : x;
    }
    if (is_a) x += w.tiny;
    return {magnitude(x), slope * ((x > 0) - (x < 0))};
  }

  // Stage 1: the nodes, and the parameters within their bounds.
  template <class Team>
  CNL_FN void place(Team team, int64_t row) const {
    using D = Dual<T, 1>;
    const Scales<D> c = scales<D>(team, row);
    const T highest = larger(value(row, 0), c.least.value) + w.weyl * c.ceiling.value;
    for (int64_t k = team.first(); k < d; k += team.size()) {
      const Size own = size(row, k);
      a[row * d + k] = smaller(highest, own.value), slopes[row * d + k] = own.slope;
      sizes[row * d + k] = smaller(own.value, T(INFINITY));  // NaN has no place in an order
      if (!known) squares[row * d + k] = value(row, k) * value(row, k);
    }
    for (int64_t j = team.first(); j < nodes && !known; j += team.size()) {
      Cx<D> point, share;
      node(c, j, point, share);
      z[row * nodes + j] = {point.re.value, point.im.value};
      weight[row * nodes + j] = {share.re.value, share.im.value};
    }
    if (!team.leads()) return;
    const T sigma = size(row, d).value;
    level[row] = bound_noise ? smaller(c.ceiling.value, sigma) : sigma;
    if (!known) spacing[row] = c.step.value / c.angle.value;
  }

  // Stage 2: `misfit`, and its gradient by both transforms.
  CNL_FN void compare(int64_t row) const {
    const int64_t first = row * nodes, end = first + nodes;
    const T bend = w.cramer * spacing[row], large = w.large_misfit / d;
    T distance = 0, gap = 0, squared = 0, gaps = 0;
    for (int64_t j = end - 1; j >= first; --j) {
      if (!known) mass[j] = -(H[j] * weight[j]).im;
      const T q = larger(w.tiny, mass[j]), m = larger(w.tiny, -(G[j] * weight[j]).im), log = std::log(q / m);
      gap += q - m, squared += gap * gap, distance += q * log - q + m;
      by_G[j] = {1 - q / m, gap}, by_H[j].re = log;
    }
    distance += bend * squared;
    const T slope = 1 / (1 + distance / large);
    for (int64_t j = first; j < end; ++j) {
      gaps += 2 * bend * by_G[j].im;
      const T by_m = slope * (by_G[j].re - gaps), by_q = slope * (by_H[j].re + gaps);
      const Cx<T> direction{-weight[j].im, -weight[j].re};
      by_G[j] = by_m * direction, by_H[j] = by_q * direction;
      if (by_matrix) H[j] = by_m * G[j] + by_q * H[j];  // which gives the gradient by the weight
    }
    by_spacing[row] = slope * w.cramer * squared;
    loss[row] = large * std::log1p(distance / large);
  }

  template <class D>
  CNL_FN D rounded_root(const D& squared) const {
    return square_root(squared + w.rounding * w.rounding) - w.rounding;
  }

  // Stage 3: `Prior.cost`, and the chain rule. What has a gradient but no cost is added as a change.
  template <int N, class Team>
  CNL_FN void finish(Team team, int64_t row) const {
    using D = Dual<T, N>;
    const auto change = [](T slope, const D& x) { return D::of(0, slope, x); };
    const Scales<D> c = scales<D>(team, row);
    const Size noise = size(row, d);
    const D sigma = D::variable(noise.value, kSigma), bounded = bound_noise ? smaller(c.ceiling, sigma) : sigma;
    const D seen = larger(bounded, T(1e-3) * c.floor), per_seen = D(1) / seen, share = seen / c.ceiling;
    const D top = larger(D::variable(value(row, 0), kAnchors), c.least) + w.weyl * c.ceiling;
    const T per_kappa = std::sqrt(d / w.p), per_d = T(1) / d;
    const D per_threshold = std::sqrt(per_kappa) / c.ceiling;
    T* out = gradient + row * (d + 1 + by_matrix * d);

    D total;
    for (int64_t index = team.first(); index < d; index += team.size()) {
      const int64_t k = int64_t(ranks[row * d + index]);
      const D signal = D::variable(sizes[row * d + index], kSize);
      const D s_k = larger(D::variable(value(row, k), kValue), c.least);
      const D x = smaller(signal * per_threshold, D(1e15)), ratio = s_k * per_seen;
      const D excess = per_kappa * (ratio * ratio - table[k] * table[k]), highest = s_k + w.weyl * c.ceiling;
      const D implied = excess > 0 ? rounded_root(smaller(excess, D(w.most_implied * w.most_implied))) * share : 0;
      const D priced = implied > x ? x + w.waived * (implied - x) : x, smooth = rounded_root(priced * priced);
      D outside = larger(w.revived * implied - x, D(0));
      if (signal > highest) outside = outside + logarithm(signal) - logarithm(highest);
      const D cost = per_d * (w.signal_slope * outside + (w.price * per_d) * (smooth / (smooth + 1))) +
                     change(by_a[row * d + index], smaller(top, signal));
      total = total + cost;
      out[index] = cost.by[kSize] * slopes[row * d + index];
      if constexpr (N == kAll) out[d + 1 + k] = cost.by[kValue] + 2 * value(row, k) * by_squares[row * d + k];
    }
    for (int64_t j = team.first(); j < nodes && N == kAll; j += team.size()) {
      Cx<D> point, part;
      node(c, j, point, part);
      const Cx<T> by_point = by_z[row * nodes + j] + by_data_z[row * nodes + j], both = H[row * nodes + j];
      total = total + change(by_point.re, point.re) + change(by_point.im, point.im) -
              change(both.im, part.re) - change(both.re, part.im);
    }
    total.value = team.sum(total.value);
    for (int i = 0; i < N; ++i) total.by[i] = team.sum(total.by[i]);
    total = total + loss[row] + change(by_level[row], bounded) + change(by_spacing[row], c.step / c.angle);
    if (const D log = logarithm(sigma + w.tiny); bound_noise)
      total = total + w.ceiling_slope * larger(log - logarithm(c.ceiling), D(0)) +
              w.floor_slope * larger(logarithm(c.floor) - log, D(0));

    team.sync();
    if (team.leads()) {
      loss[row] = total.value, out[d] = total.by[kSigma] * noise.slope;
      for (int i = kAnchors; i < N; ++i) out[d + 1 + c.anchors[i - kAnchors]] += total.by[i];
    }
    team.sync();
    const T poison = is_finite(total.value) ? T(1) : T(NAN);
    for (int64_t k = team.first(); k < d + 1 + by_matrix * d; k += team.size())
      out[k] *= k > d ? poison / length(row) : poison;
  }

  template <int Stage, class Team>
  CNL_FN void run(Team team, int64_t row) const {
    if constexpr (Stage == 1) place(team, row);
    else if constexpr (Stage == 2) team.leads() ? compare(row) : void();
    else by_matrix ? finish<kAll>(team, row) : finish<kSigma + 1>(team, row);
  }

  // `device` runs a stage on every model, ranks each row from the largest down, and solves.
  template <class Device>
  void run_on(const Device& device) const {
    const Problem<T> model{kSignalPlusNoise, batch, nodes, d, double(w.p), double(d), z, a, nullptr, level};
    const Problem<T> data{kEmpirical, batch, nodes, d, double(d), double(d), z, squares, nullptr, nullptr};
    device.template each<1>(*this);
    device.rank(batch, d, sizes, ranks);
    if (!known) device.solve(data, Solution<T>{nullptr, H, sweeps});
    device.solve(model, Solution<T>{warm ? G : nullptr, G, sweeps});
    device.template each<2>(*this);
    device.backward(model, Gradients<T>{G, by_G, by_z, by_a, by_level});
    // An observed spectrum's derivatives do not read its transform, so G can stand in.
    if (by_matrix) device.backward(data, Gradients<T>{G, by_H, by_data_z, by_squares, unused});
    device.template each<3>(*this);
  }
};

}  // namespace cnl
