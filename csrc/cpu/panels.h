// Compression by panels, for points too near the atoms for one set of proxies to serve.
//
// The atoms' interval is halved again and again, and each panel gets a few Chebyshev proxies for
// what is in it. A point sums over small panels near it and large ones far away. Points are sorted
// into cells by their real part, and each cell keeps its panels' proxies in one array.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "terms.h"

namespace cnl::cpu {

class Panels {
 public:
  std::vector<Terms> cells;  // empty if panels would not pay

  // For poles at `height` or more. `rival` is how many terms a sweep has otherwise.
  void build(const Terms& atoms, double low, double high, double height, double digits, int64_t points,
             double rival) {
    cells.clear();
    order_ = digits > 20 ? kMostOrder : 12;
    low_ = low, width_ = high - low, height_ = height;
    tall_ = std::sinh(digits / order_), long_ = std::cosh(digits / order_);
    const double depth = std::ceil(std::log2(width_ * tall_ / (2 * height)));
    if (!(depth >= 3 && depth <= kMostDepth)) return;
    leaves_ = int64_t(1) << int(depth);
    const int64_t count = std::min<int64_t>(leaves_ / 4, kMostCells);
    // A proxy's weight costs about as much as two terms of a sweep, and a point takes three sweeps.
    const double typical = order_ * (leaves_ / count + 2.5 * std::log2(count));
    if (3 * points * (rival - 1.5 * typical) < 8.0 * order_ * (atoms.size + 4 * order_ * leaves_)) return;

    for (int j = 0; j < order_; ++j) {
      const double angle = M_PI * (j + 0.5) / order_;
      node_[j] = std::cos(angle), barycentric_[j] = j % 2 ? -std::sin(angle) : std::sin(angle);
    }
    for (int side = 0; side < 2; ++side)
      for (int j = 0; j < order_; ++j) lagrange((node_[j] + 2 * side - 1) / 2, lift_[side][j]);
    weigh(atoms);
    lists_.assign(count, {});
    for (int64_t cell = 0; cell < count; ++cell) {
      choose(1, width_ * cell / count, width_ * (cell + 1) / count, lists_[cell]);
      if (int64_t(lists_[cell].size()) * order_ > atoms.size) return;
    }
    for (const auto& list : lists_) cells.push_back(gather(list));
  }

  // The terms that are accurate at w, which is in units of 1 / per_length; or null.
  CNL_FN Terms* at(Cx<double> w, double per_length) {
    if (cells.empty() || !(magnitude(w.im) >= per_length * height_)) return nullptr;
    const double place = (w.re / per_length - low_) / width_ * cells.size();
    return &cells[place > 0 ? int64_t(smaller(place, cells.size() - 1.0)) : 0];
  }

  // Adds the cells' totals, interpolated, to the atoms' own.
  void expand_totals(Terms& atoms) {
    if (cells.empty()) return;
    std::fill(values_.begin(), values_.end(), 0.0);
    for (size_t cell = 0; cell < cells.size(); ++cell) {
      const double* total = cells[cell].total.data();
      for (const int64_t panel : lists_[cell])
        for (int j = 0; j < order_; ++j) of(panel)[j] += *total++;
    }
    for (int64_t panel = 2; panel < 2 * leaves_; ++panel)
      for (int j = 0; occupied_[panel] && j < order_; ++j) of(panel)[j] += dot(lift_[panel % 2][j], of(panel / 2));
    double basis[kMostOrder];
    for (int64_t k = 0; k < atoms.size; ++k) atoms.total[k] += dot(basis, of(locate(atoms.position[k], basis)));
  }

 private:
  static constexpr int kMostOrder = 20, kMostDepth = 10, kMostCells = 64;

  // Panel 1 is the whole interval, and the halves of panel i are 2 i and 2 i + 1.
  double* of(int64_t panel) { return values_.data() + panel * order_; }
  double half(int64_t panel) const { return std::ldexp(width_, -1 - std::ilogb(double(panel))); }
  double centre(int64_t panel) const { return half(panel) * (2 * panel + 1) - width_; }  // from low_

  double dot(const double* a, const double* b) const {
    double sum = 0;
    for (int j = 0; j < order_; ++j) sum += a[j] * b[j];
    return sum;
  }

  void lagrange(double x, double* basis) const {
    double norm = 0;
    for (int j = 0; j < order_; ++j) norm += basis[j] = barycentric_[j] / ((x - node_[j]) + 1e-40);
    norm = 1 / norm;
    for (int j = 0; j < order_; ++j) basis[j] *= norm;
  }

  // The leaf that holds t, and its Lagrange polynomials there.
  int64_t locate(double t, double* basis) const {
    const double place = (t - low_) / width_ * leaves_;
    const int64_t leaf = std::min(int64_t(place), leaves_ - 1);
    lagrange(2 * (place - leaf) - 1, basis);
    return leaves_ + leaf;
  }

  void weigh(const Terms& atoms) {
    values_.assign(2 * leaves_ * order_, 0.0);
    occupied_.assign(2 * leaves_, false);
    const auto add = [&](int64_t panel, double weight, const double* basis) {
      occupied_[panel] = true;
      for (int j = 0; j < order_; ++j) of(panel)[j] += weight * basis[j];
    };
    double basis[kMostOrder];
    for (int64_t k = 0; k < atoms.size; ++k) add(locate(atoms.position[k], basis), atoms.weight[k], basis);
    for (int64_t panel = 2 * leaves_ - 1; panel > 1; --panel)
      for (int j = 0; occupied_[panel] && j < order_; ++j) add(panel / 2, of(panel)[j], lift_[panel % 2][j]);
  }

  // The largest panels whose ellipses of error keep clear of the cell from `left` to `right`.
  void choose(int64_t panel, double left, double right, std::vector<int64_t>& list) const {
    if (!occupied_[panel]) return;
    const double x = std::max({left - centre(panel), centre(panel) - right, 0.0}) / (long_ * half(panel));
    const double y = height_ / (tall_ * half(panel));
    if (panel >= leaves_ || x * x + y * y >= 1) return list.push_back(panel);
    for (const int64_t part : {2 * panel, 2 * panel + 1}) choose(part, left, right, list);
  }

  Terms gather(const std::vector<int64_t>& list) {
    Terms terms(list.size() * order_);
    for (const int64_t panel : list) {
      const double middle = low_ + centre(panel), reach = half(panel);
      for (int j = 0; j < order_; ++j, ++terms.size) {
        terms.position[terms.size] = middle + reach * node_[j];
        terms.weight[terms.size] = of(panel)[j];
      }
    }
    return terms;
  }

  int order_ = 0;
  int64_t leaves_ = 0;
  double low_ = 0, width_ = 0, height_ = 0, tall_ = 0, long_ = 0;
  double node_[kMostOrder], barycentric_[kMostOrder];
  double lift_[2][kMostOrder][kMostOrder];  // a panel's polynomials at the nodes of each half
  std::vector<double> values_;              // each panel's weights, and later its totals
  std::vector<bool> occupied_;
  std::vector<std::vector<int64_t>> lists_;
};

}  // namespace cnl::cpu
