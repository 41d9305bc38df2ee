// How many eigenvalues of gram - total * total' - diag(shift) are positive: by Sylvester's law, as
// many as the pivots of its L D L' factorisation. Rows are not exchanged. A pivot of relative size
// x then costs log10(1 / x) digits, and only the signs are needed.
#pragma once

#include <vector>

#include "eigen.h"

namespace cnl::cpu {

struct InertiaJob {
  int64_t n;
  const double *gram, *total, *shift;
  int64_t* count;

  template <int>
  CNL_FN void run() const {
    std::vector<double> upper(n * n), inverse(n);  // the rows of D L', and 1 / D
    *count = 0;
    for (int64_t i = 0; i < n; ++i) {
      double* row = upper.data() + i * n;
      for (int64_t j = i; j < n; ++j) row[j] = gram[i * n + j] - total[i] * total[j];
      row[i] -= shift[i];
      for (int64_t k = 0; k < i; ++k) {
        const double* earlier = upper.data() + k * n + i;
        add_multiple(row + i, -earlier[0] * inverse[k], earlier, n - i);
      }
      inverse[i] = row[i] ? 1 / row[i] : 0;  // zero for a constant column; for any other, with chance 0
      *count += row[i] > 0;
    }
  }
};

}  // namespace cnl::cpu
