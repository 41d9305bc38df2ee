// What a sweep sums over.
#pragma once

#include <vector>

#include "../equations.h"

namespace cnl::cpu {

constexpr int64_t kPadding = 4;  // arrays hold a whole number of the widest vectors

// Weighted positions, and the backward pass's running total at each.
struct Terms {
  std::vector<double> position, weight, total;
  int64_t size = 0;

  // The slack keeps threads off each other's cache lines.
  explicit Terms(int64_t most) : position(most + 16), weight(most + 16), total(most + 16) {}
};

}  // namespace cnl::cpu
