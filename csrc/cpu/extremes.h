// The ends of each column, and the next values that are not close to them. NaN is skipped.
#pragma once

#include "eigen.h"

namespace cnl::cpu {

struct ExtremesJob {
  int64_t rows, columns;
  const double* Y;
  double close;  // as a share of the column's range
  double* out;   // 4 x columns, ascending; infinite where there is no such value

  template <int Width>
  CNL_FN void run() const {
    double *low = out, *above = low + columns, *below = above + columns, *high = below + columns;
    std::fill(low, below, INFINITY);
    std::fill(below, high + columns, -INFINITY);
    pass<Width, false>(low, high, low, high);
    pass<Width, true>(above, below, low, high);
  }

  // The least and the greatest values; with Inner, of those that are not close to that end.
  template <int Width, bool Inner>
  CNL_FN void pass(double* least, double* most, const double* low, const double* high) const {
    using S = Simd<Width>;
    for (const double* row = Y; row < Y + rows * columns; row += columns) {
      int64_t j = 0;
      for (; j + Width <= columns; j += Width) {
        auto a = S::load(least + j), b = S::load(most + j);
        take<Inner>(S::load(row + j), S::load(low + j), S::load(high + j), a, b);
        S::store(least + j, a), S::store(most + j, b);
      }
      for (; j < columns; ++j) take<Inner>(row[j], low[j], high[j], least[j], most[j]);
    }
  }

  template <bool Inner, class V>
  CNL_FN void take(V y, V low, V high, V& least, V& most) const {
    V up = y, down = y;
    if constexpr (Inner) {
      const V margin = close * high - close * low;
      up = y > low + margin ? y : least, down = y < high - margin ? y : most;
    }
    least = up < least ? up : least, most = down > most ? down : most;
  }
};

}  // namespace cnl::cpu
