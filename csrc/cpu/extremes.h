// The two lowest and the two highest distinct values of each column, in one pass. NaN is skipped.
#pragma once

#include "eigen.h"

namespace cnl::cpu {

struct ExtremesJob {
  int64_t rows, columns;
  const double* Y;
  double* out;  // 4 x columns: lowest, next lowest, next highest, highest; infinite if there is none

  template <int Width>
  CNL_FN void run() const {
    using S = Simd<Width>;
    double *low = out, *above = low + columns, *below = above + columns, *high = below + columns;
    std::fill(low, below, INFINITY);
    std::fill(below, high + columns, -INFINITY);
    for (const double* row = Y; row < Y + rows * columns; row += columns) {
      int64_t j = 0;
      for (; j + Width <= columns; j += Width) {
        auto a = S::load(low + j), b = S::load(above + j), c = S::load(below + j), d = S::load(high + j);
        take(S::load(row + j), a, b, c, d);
        S::store(low + j, a), S::store(above + j, b), S::store(below + j, c), S::store(high + j, d);
      }
      for (; j < columns; ++j) take(row[j], low[j], above[j], below[j], high[j]);
    }
  }

  template <class V>
  CNL_FN static void take(const V& y, V& low, V& above, V& below, V& high) {
    const V up = y < low ? low : (y > low ? y : above), down = y > high ? high : (y < high ? y : below);
    above = up < above ? up : above, below = down > below ? down : below;
    low = y < low ? y : low, high = y > high ? y : high;
  }
};

}  // namespace cnl::cpu
