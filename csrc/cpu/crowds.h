// Where many of the sampled loss's points lie close together (a *crowd*), it is solved at a few
// nodes and interpolated.
//
// The log density is analytic within gamma of the real axis, since the Cauchy kernel keeps a
// positive real part there. So on a short stretch it is a polynomial up to rounding, and its sum over
// the points is a weighted sum over Chebyshev nodes.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "../equations.h"

namespace cnl::cpu {

class Crowds {
 public:
  // A stretch of 1.5 gamma leaves an error of about 3 ^ -kOrder.
  static constexpr int kOrder = 24, kLanes = 8;
  static constexpr int64_t kFewestPoints = 512;
  static constexpr double kStretch = 1.5;

  std::vector<double> x, weight;  // each crowd's nodes, and then the points that are in none

  // For points spread about `middle`. `x` stays empty unless it saves a third of them.
  Crowds(const std::vector<double>& points, double middle, double gamma)
      : length_(kStretch * gamma), place_(points.size()) {
    const int64_t count = points.size(), stretches = count / 4;
    // The nodes must be far apart beside the rounding of their own positions.
    if (!(gamma > 0 && magnitude(middle) < 1e4 * gamma)) return;
    const double low = middle - length_ * stretches / 2, per_length = 1 / length_;
    std::vector<int64_t> held(stretches + 1), next(stretches + 1, -1);
    for (int64_t j = 0; j < count; ++j) {
      const double at = (points[j] - low) * per_length;
      ++held[place_[j] = at >= 0 && at < stretches ? int64_t(at) : stretches];
    }
    int64_t crowded = 0;
    starts_.push_back(0);
    for (int64_t s = 0; s < stretches; ++s) {
      if (4 * held[s] < 5 * kOrder) continue;
      next[s] = starts_.back(), crowded += held[s];
      starts_.push_back(next[s] + (held[s] + kLanes - 1) / kLanes * kLanes);
      centres_.push_back(low + length_ * (s + 0.5));
      sizes_.push_back(held[s]);
    }
    if (3 * (crowded - nodes()) < count) return;

    x.resize(nodes()), weight.resize(nodes());
    offsets_.assign(starts_.back(), 0.0);
    for (int64_t j = 0; j < count; ++j) {
      const int64_t s = place_[j];
      if (next[s] >= 0) {
        offsets_[place_[j] = next[s]++] = 2 * ((points[j] - low) * per_length - s) - 1;
      } else {
        place_[j] = ~int64_t(x.size());
        x.push_back(points[j]), weight.push_back(1);
      }
    }
    for (size_t crowd = 0; crowd < centres_.size(); ++crowd) weigh(crowd);
  }

  int64_t nodes() const { return kOrder * centres_.size(); }

  // The entry of `x` that a point is, or a node of its crowd.
  std::vector<int64_t> owners() const {
    std::vector<int64_t> crowd(offsets_.size()), found(place_);
    for (size_t c = 0; c < centres_.size(); ++c) std::fill(&crowd[starts_[c]], crowd.data() + starts_[c + 1], c * kOrder);
    for (int64_t& at : found) at = at < 0 ? ~at : crowd[at];
    return found;
  }

  // Calls give(point, slope), from the values at the nodes and the slopes at the lone points.
  template <class Lone, class Give>
  void slopes(const std::vector<double>& values, Lone lone, Give give) {
    for (size_t crowd = 0; crowd < centres_.size(); ++crowd) differentiate(crowd, &values[crowd * kOrder]);
    for (size_t j = 0; j < place_.size(); ++j) give(j, place_[j] < 0 ? lone(~place_[j]) : offsets_[place_[j]]);
  }

 private:
  struct Table {
    double at[kOrder][kOrder];  // polynomial k at node j

    Table() {
      for (int k = 0; k < kOrder; ++k)
        for (int j = 0; j < kOrder; ++j) at[k][j] = std::cos(M_PI * k * (j + 0.5) / kOrder);
    }
  };
  static inline const Table chebyshev;

  void weigh(int64_t crowd) {
    double sums[kOrder][kLanes] = {};
    for (int64_t first = 0; first < sizes_[crowd]; first += kLanes) {
      const double* t = &offsets_[starts_[crowd] + first];
      double before[kLanes], now[kLanes];
      for (int i = 0; i < kLanes; ++i) now[i] = first + i < sizes_[crowd], before[i] = t[i];
      for (int k = 0; k < kOrder; ++k) {
#pragma omp simd
        for (int i = 0; i < kLanes; ++i) {
          sums[k][i] += now[i];
          const double after = 2 * t[i] * now[i] - before[i];
          before[i] = now[i], now[i] = after;
        }
      }
    }
    for (int k = 0; k < kOrder; ++k) {
      double moment = 0;
      for (int i = 0; i < kLanes; ++i) moment += sums[k][i] * ((k ? 2.0 : 1.0) / kOrder);
      for (int j = 0; j < kOrder; ++j) weight[crowd * kOrder + j] += moment * chebyshev.at[k][j];
      x[crowd * kOrder + k] = centres_[crowd] + length_ / 2 * chebyshev.at[1][k];
    }
  }

  // Writes the interpolant's slopes over the crowd's offsets.
  void differentiate(int64_t crowd, const double* values) {
    double series[kOrder + 1] = {};
    for (int k = kOrder - 1; k > 0; --k) {
      double sum = 0;
      for (int j = 0; j < kOrder; ++j) sum += (values[j] - values[0]) * chebyshev.at[k][j];
      series[k - 1] = series[k + 1] + k * sum * (8 / (kOrder * length_));
    }
    for (int64_t first = starts_[crowd]; first < starts_[crowd + 1]; first += kLanes) {
      double *t = &offsets_[first], later[kLanes] = {}, now[kLanes] = {};
      for (int k = kOrder - 2; k > 0; --k) {  // Clenshaw's recurrence
#pragma omp simd
        for (int i = 0; i < kLanes; ++i) {
          const double earlier = 2 * t[i] * now[i] + (series[k] - later[i]);
          later[i] = now[i], now[i] = earlier;
        }
      }
      for (int i = 0; i < kLanes; ++i) t[i] = series[0] / 2 + t[i] * now[i] - later[i];
    }
  }

  double length_;
  std::vector<int64_t> place_;  // in `offsets_`; or, complemented, in `x`
  std::vector<int64_t> starts_, sizes_;
  std::vector<double> centres_, offsets_;  // an offset is from -1 to 1 along its stretch
};

}  // namespace cnl::cpu
