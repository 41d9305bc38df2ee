// The polynomial models' part of torchcnl._cpu: NumPy arrays in double precision, models first.
#include <nanobind/stl/complex.h>

#include <numeric>

#include "bindings.h"
#include "dyson.h"
#include "kernels.h"

namespace cnl {
namespace {

using namespace cpu::dyson;

constexpr int64_t kPointsPerThread = 32;

// `fields` is models x indices x (weights, level, u, C); `z` is models x points.
struct Models {
  const In<Number, 3>&fields, &coupling;
  const In<Number, 2>& z;
  Pattern pattern;
  int64_t count, indices, points, parts;
  int threads;

  Models(int t, const In<int64_t, 2>& entries, const In<int64_t, 2>& unknowns, const In<int64_t, 1>& sides,
         const In<Number, 3>& fields, const In<Number, 3>& coupling, const In<Number, 2>& z, int available)
      : fields(fields), coupling(coupling), z(z),
        pattern{t, int(entries.shape(0)), int(unknowns.shape(0)), 0, entries.data(), unknowns.data(), {}},
        count(z.shape(0)), indices(fields.shape(1)), points(z.shape(1)),
        threads(cpu::threads_for(count * points / kPointsPerThread, available)) {
    parts = count ? (threads + count - 1) / count : 1;
    for (size_t i = 0; i < sides.size(); ++i) {
      require(0 < sides(i) && sides(i) <= t);
      pattern.sides.push_back(int(sides(i))), pattern.cavities += int(sides(i) * sides(i));
    }
    const auto inside = [t](const In<int64_t, 2>& places) {
      return places.shape(1) == 2 &&
             std::all_of(places.data(), places.data() + places.size(), [t](int64_t i) { return 0 <= i && i < t; });
    };
    require(0 < t && t <= kMostBlocks && inside(entries) && inside(unknowns) && pattern.cavities <= pattern.unknowns &&
            has_shape(fields, {count, indices, kVector + t + t * t}) &&
            has_shape(coupling, {count, pattern.rows(), pattern.columns()}));
  }

  Table table(int64_t row) const {
    const bool compact = one_noise::suits(pattern);
    Table found(indices, compact ? int(one_noise::kFields) : int(fields.shape(2)));
    for (int64_t k = 0; k < indices; ++k) {
      Number own[one_noise::kFields];
      if (compact) one_noise::compact(&fields(row, k, 0), own);
      for (int field = 0; field < found.width; ++field) found.set(field, k, compact ? own[field] : fields(row, k, field));
    }
    return found;
  }
  const Number* coupling_of(int64_t row) const { return coupling.data() + row * pattern.rows() * pattern.columns(); }
  int64_t first(int64_t part) const { return part * points / parts; }
};

void solve(int t, In<int64_t, 2> entries, In<int64_t, 2> unknowns, In<int64_t, 1> sides, In<Number, 3> fields,
           In<Number, 3> coupling, In<Number, 2> z, double d, In<double, 1> reach, Out<Number, 2> G, Out<Number, 3> x,
           Out<int32_t, 2> sweeps, int available, bool avx2) {
  const Models m(t, entries, unknowns, sides, fields, coupling, z, available);
  require(has_shape(reach, {m.count}) && has_shape(G, {m.count, m.points}) && has_shape(sweeps, {m.count, m.points}) &&
          has_shape(x, {m.count, m.points, m.pattern.unknowns}));
  // Points go from left to right, so that each starts from its neighbour's root.
  std::vector<int64_t> order(m.count * m.points);
  for (int64_t row = 0; row < m.count; ++row) {
    const auto begin = order.begin() + row * m.points, end = begin + m.points;
    std::iota(begin, end, 0);
    const auto place = [&](int64_t j) { return is_finite(z(row, j).real()) ? z(row, j).real() : 0; };
    std::stable_sort(begin, end, [&](int64_t i, int64_t j) { return place(i) < place(j); });
  }
  cpu::share_out(m.count * m.parts, m.threads, [&](int, int64_t job) {
    const int64_t row = job / m.parts, part = job % m.parts;
    const Table table = m.table(row);
    Solver solver(m.pattern, table, m.coupling_of(row), d, reach(row), avx2 && cpu::has_avx2());
    for (int64_t i = m.first(part); i < m.first(part + 1); ++i) {
      const int64_t j = order[row * m.points + i];
      const bool valid = z(row, j).imag() > 0 && is_finite(size(z(row, j)));
      sweeps(row, j) = !is_finite(reach(row))                ? kBadParameter
                       : !valid                              ? kBadPoint
                       : solver.solve(z(row, j), G(row, j)) ? solver.sweeps
                                                             : kNotConverged;
      if (sweeps(row, j) < 0) G(row, j) = {NAN, NAN};
      std::copy(solver.x.begin(), solver.x.end(), x.data() + (row * m.points + j) * m.pattern.unknowns);
    }
  });
}

// The holomorphic slopes of sum(head * G). `by_fields` has those by u* after the fields' own.
void backward(int t, In<int64_t, 2> entries, In<int64_t, 2> unknowns, In<int64_t, 1> sides, In<Number, 3> fields,
              In<Number, 3> coupling, In<Number, 2> z, double d, In<Number, 3> x, In<Number, 2> head,
              Out<Number, 2> by_z, Out<Number, 3> by_fields, Out<Number, 3> by_coupling, int available, bool avx2) {
  const Models m(t, entries, unknowns, sides, fields, coupling, z, available);
  const int width = cpu::dyson::fields(t), n = m.pattern.unknowns, couplings = m.pattern.rows() * m.pattern.columns();
  require(has_shape(x, {m.count, m.points, n}) && has_shape(head, {m.count, m.points}) &&
          has_shape(by_z, {m.count, m.points}) && has_shape(by_fields, {m.count, m.indices, width}) &&
          has_shape(by_coupling, {m.count, m.pattern.rows(), m.pattern.columns()}));
  const bool compact = one_noise::suits(m.pattern);
  std::vector<Table> shares(m.count * m.parts, Table(m.indices, compact ? one_noise::kFields : width));
  std::vector<Number> coupled(shares.size() * couplings);
  cpu::share_out(m.count * m.parts, m.threads, [&](int, int64_t job) {
    const int64_t row = job / m.parts, part = job % m.parts;
    const Table table = m.table(row);
    Solver solver(m.pattern, table, m.coupling_of(row), d, 0, avx2 && cpu::has_avx2());
    for (int64_t j = m.first(part); j < m.first(part + 1); ++j) {
      std::copy_n(x.data() + (row * m.points + j) * n, n, solver.x.begin());
      by_z(row, j) = solver.pull(z(row, j), head(row, j), shares[job], coupled.data() + job * couplings);
    }
  });
  // Shares are added in a fixed order, whichever thread made them.
  std::fill_n(by_fields.data(), by_fields.size(), 0.0);
  std::fill_n(by_coupling.data(), by_coupling.size(), 0.0);
  for (int64_t job = 0; job < m.count * m.parts; ++job) {
    const int64_t row = job / m.parts;
    std::vector<Number> slopes(shares[job].width);
    for (int64_t k = 0; k < m.indices; ++k) {
      for (size_t field = 0; field < slopes.size(); ++field) slopes[field] = shares[job].get(int(field), k);
      if (compact) one_noise::expand(&fields(row, k, 0), slopes.data(), &by_fields(row, k, 0));
      else for (int field = 0; field < width; ++field) by_fields(row, k, field) += slopes[field];
    }
    for (int i = 0; i < couplings; ++i) by_coupling.data()[row * couplings + i] += coupled[job * couplings + i];
  }
}

}  // namespace

void define_polynomial(nb::module_& module) {
  module.def("dyson_solve", &solve, nb::call_guard<nb::gil_scoped_release>());
  module.def("dyson_backward", &backward, nb::call_guard<nb::gil_scoped_release>());
}

}  // namespace cnl
