// Forward and backward over a run of one model's points. Sweeps are vectorised across atoms, and
// the algebra between them across a group of points.
#pragma once

#include <limits>

#include "../newton.h"
#include "sweep.h"

namespace cnl::cpu {

constexpr int kGroup = 64;
constexpr int64_t kKeptTerms = 2048;  // reciprocals that a backward group keeps in the fastest cache

// Points [begin, end) of one model.
struct Span {
  int64_t row, begin, end;
};

// A complex number for each point of a group.
struct Column {
  double re[kGroup], im[kGroup];

  CNL_FN Cx<double> operator[](int i) const { return {re[i], im[i]}; }
  CNL_FN void set(int i, Cx<double> value) {
    re[i] = value.re;
    im[i] = value.im;
  }
};

// Loops run on to a whole vector, over stale entries whose results nothing reads.
CNL_FN int padded(int count) { return (count + kPadding - 1) / kPadding * kPadding; }

template <class Eq, class IO>
struct SolveSpan {
  const Problem<IO>& problem;
  const Solution<IO>& out;
  Span span;
  Atoms& atoms;

  struct Group {
    Column z, x, w, S, dS, G;
    double per_length[kGroup], solved[kGroup], going[kGroup];
    int64_t point[kGroup];
  };

  template <int Width>
  CNL_FN void run() const {
    atoms.load<Eq>(problem, span.row);
    Group group{};
    for (int64_t first = span.begin; first < span.end; first += kGroup) {
      const int count = int(std::min<int64_t>(kGroup, span.end - first));
      solve_directly<Width>(group, first, count);
      for (int64_t j = first; j < first + count; ++j)
        if (out.sweeps[j] <= 0) solve_carefully<Width>(j, -out.sweeps[j]);
    }
  }

  // The driver's first stage, which settles nearly every point. The rest get minus their sweeps.
  template <int Width>
  CNL_FN void solve_directly(Group& g, int64_t first, int count) const {
    const double sigma = problem.noise(span.row), kappa = problem.p / problem.d;
    const Shape<double> shape = atoms.shape;
    const bool warm = out.guess != nullptr;
    for (int i = 0; i < count; ++i) {
      g.point[i] = first + i;
      g.z.set(i, cast<double>(problem.z[first + i]));
      if (warm) g.G.set(i, cast<double>(out.guess[first + i]));
    }
    for (int i = 0; i < padded(count); ++i) begin(g, i, shape, sigma, kappa);
    for (int i = 0; warm && i < count; ++i) {
      g.x.set(i, Eq::convert((1 / g.per_length[i]) * g.G[i]));
      g.w.set(i, Eq::pole(g.x[i], g.z[i], Units<double>::scaled(g.per_length[i], sigma, kappa)));
    }
    for (int step = 1; step <= kStepsPerHeight && count; ++step) {
      for (int i = 0; i < count; ++i) {
        const Sweep<double> s = sweep<Width>(atoms.at(g.w[i], g.per_length[i]), g.w[i], g.per_length[i]);
        g.S.set(i, s.S);
        g.dS.set(i, s.dS);
      }
      for (int i = 0; i < padded(count); ++i) advance(g, i, shape.reach, sigma, kappa);
      // Without a branch, since which points go on cannot be predicted.
      int left = 0;
      for (int i = 0; i < count; ++i) {
        out.G[g.point[i]] = cast<IO>(g.G[i]);
        out.sweeps[g.point[i]] = step * int(g.solved[i]);
        g.point[left] = g.point[i];
        g.per_length[left] = g.per_length[i];
        g.z.set(left, g.z[i]);
        g.x.set(left, g.x[i]);
        g.w.set(left, g.w[i]);
        left += int(g.going[i]);
      }
      count = left;
    }
  }

  CNL_FN static void begin(Group& g, int i, Shape<double> shape, double sigma, double kappa) {
    const Units<double> units = Units<double>::of(g.z[i], shape.reach, sigma, kappa);
    const double per = g.per_length[i] = units.per_length;
    g.z.set(i, per * g.z[i]);
    g.x.set(i, cold_start<Eq>(g.z[i], per * shape.mean, per * shape.spread));
    g.w.set(i, Eq::pole(g.x[i], g.z[i], units));
  }

  CNL_FN static void advance(Group& g, int i, double reach, double sigma, double kappa) {
    const Units<double> units = Units<double>::scaled(g.per_length[i], sigma, kappa);
    const Step<double> step = newton_step<Eq, IO, double>(g.x[i], g.z[i], units, {g.S[i], g.dS[i]}, true);
    const Cx<double> G = units.per_length * Eq::convert(step.x);
    const bool valid = (g.z.im[i] > 0) & is_finite(reach);
    const bool fits = magnitude(G) <= double(std::numeric_limits<IO>::max());
    g.solved[i] = (step.settled & step.physical & valid & fits) ? 1.0 : -1.0;
    g.going[i] = (!step.settled & valid & is_finite(magnitude(step.x))) ? 1.0 : 0.0;
    g.G.set(i, G);
    g.x.set(i, step.x);
    g.w.set(i, Eq::pole(step.x, g.z[i], units));
  }

  template <int Width>
  CNL_FN void solve_carefully(int64_t j, int spent) const {
    Newton<Eq, double, IO> solver{};
    bool more = solver.start(problem.z[j], nullptr, atoms.shape, problem.noise(span.row),
                             problem.p / problem.d) &&
                solver.skip_first_stage(spent);
    while (more) {
      const Cx<double> w = solver.pole();
      more = solver.advance(sweep<Width>(atoms.at(w, solver.per_length()), w, solver.per_length()));
    }
    solver.store(out.G + j, out.sweeps + j);
  }
};

// Leaves the span's share of the gradient in `share`: the parameters', then sigma's.
template <class Eq, class IO>
struct BackwardSpan {
  const Problem<IO>& problem;
  const Gradients<IO>& out;
  Span span;
  Atoms& atoms;
  double *kept, *share;  // `kept` holds kKeptTerms numbers, and one more for each atom

  struct Group {
    Column z, x, w, S, dS, grad, by_z, by_atom;
    double per_length[kGroup], by_sigma2[kGroup];
    Terms* terms[kGroup];
  };

  template <int Width>
  CNL_FN void run() const {
    atoms.load<Eq>(problem, span.row);
    for (Terms* terms : {&atoms.exact, &atoms.proxies}) std::fill_n(terms->total.data(), terms->size, 0.0);
    for (Terms& cell : atoms.panels.cells) std::fill_n(cell.total.data(), cell.size, 0.0);
    Group group{};
    double by_sigma2 = 0;
    for (int64_t first = span.begin; first < span.end; first += kGroup)
      by_sigma2 += pull_group<Width>(group, first, int(std::min<int64_t>(kGroup, span.end - first)));
    atoms.expand_totals();
    const double per_d = 1 / problem.d;
    for (int64_t k = 0, at = span.row * problem.atoms; k < problem.atoms; ++k, ++at)
      share[k] = atoms.exact.total[atoms.slot[k]] * Eq::atom_slope(double(problem.theta[at])) *
                 (problem.count(at) * per_d);
    share[problem.atoms] = 2 * problem.noise(span.row) * by_sigma2;
  }

  template <int Width>
  CNL_FN double pull_group(Group& g, int64_t first, int count) const {
    const double sigma = problem.noise(span.row), kappa = problem.p / problem.d, reach = atoms.shape.reach;
    for (int i = 0; i < count; ++i) {
      g.z.set(i, cast<double>(problem.z[first + i]));
      g.x.set(i, cast<double>(out.G[first + i]));
      g.grad.set(i, cast<double>(out.grad[first + i]));
    }
    for (int i = 0; i < padded(count); ++i) locate(g, i, reach, sigma, kappa);
    double by_sigma2 = 0;
    for (int low = 0, high = 0; low < count; low = high) {
      for (int64_t used = 0; high < count && used < kKeptTerms; used += g.terms[high++]->size) {
        g.terms[high] = &atoms.at(g.w[high], g.per_length[high]);
        const Sweep<double> s = sweep<Width, true>(*g.terms[high], g.w[high], g.per_length[high], kept + used);
        g.S.set(high, s.S);
        g.dS.set(high, s.dS);
      }
      for (int i = low; i < high; ++i) weigh(g, i, sigma, kappa);
      const double* reciprocals = kept;
      for (int i = low; i < high; reciprocals += g.terms[i++]->size) {
        out.z[first + i] = cast<IO>(conj(g.by_z[i]));
        by_sigma2 += g.by_sigma2[i];
        scatter<Width>(*g.terms[i], g.w[i], g.per_length[i], g.by_atom[i], reciprocals);
      }
    }
    return by_sigma2;
  }

  CNL_FN static void locate(Group& g, int i, double reach, double sigma, double kappa) {
    const auto at = Adjoint<Eq, double>::of(g.z[i], g.x[i], reach, sigma, kappa);
    g.per_length[i] = at.units.per_length;
    g.z.set(i, at.z);
    g.x.set(i, at.x);
    g.w.set(i, at.pole());
  }

  CNL_FN static void weigh(Group& g, int i, double sigma, double kappa) {
    const Adjoint<Eq, double> at{Units<double>::scaled(g.per_length[i], sigma, kappa), g.z[i], g.x[i]};
    const Derivatives<double> by = at.weigh({g.S[i], g.dS[i]}, g.grad[i]);
    g.by_z.set(i, by.z);
    g.by_atom.set(i, by.atom);
    g.by_sigma2[i] = by.sigma2.re;
  }
};

}  // namespace cnl::cpu
