// One step of any model: target ← coefficient · (terms) · source - target + source_term · r, or target ← K source.
//
// Why it has this shape:
//
// - One step is limited by memory, so the aim is to move each number once. A thread keeps its column and walks
//   down the rows, and finds its neighbours in the caches, where the rows before have left them.
// - Memory is only kept busy by many loads under way at once. So a thread works out all the components of
//   ROWS_AT_ONCE rows before it stores any.
// - stencil_code.py writes out the terms of a small stencil, so that their offsets are constants and a value
//   that several terms need is loaded once. Their weights are an argument, so a sweep compiles only once.
//   A large stencil would take too long to compile, and is read from a list instead.
// - A step onto one sublattice touches only the components that are on it, which for a written stencil are the bits
//   of TARGETS. If the lattice is CHEQUERED they all are, each in every other cell.

#include "terms.cuh"

// The terms of a component in a row of some kind run from starts[kind · COMPONENTS + component] to the next start.
struct TermList {
  const Index* starts;
  const Term* terms;
  const Weight* weights;
};

struct Step {
  Index layers, width;  // the section of a row
  double coefficient, source_term;
};

using Accumulators = AccumulatorsOfStep<ACCUMULATORS>;

// Moves a coordinate, and tells whether it is still in the lattice.
template <bool WRAPS> __device__ __forceinline__ bool shift(Index& coordinate, int by, Index size) {
  coordinate += by;
  const Index excess = by > 0 && coordinate >= size ? size : by < 0 && coordinate < 0 ? -size : 0;
  coordinate -= excess;
  return WRAPS || excess == 0;
}

struct Cell {
  const Value* __restrict__ source;
  const Real* __restrict__ tables;
  Index pitch, layers, width, row, layer, x;

  __device__ __forceinline__ void add(Value& sum, Term term, Weight weight) const {
    Index there_x = x, there_layer = layer;
    const bool inside = shift<WRAPS_X>(there_x, term.x, width) & shift<WRAPS_LAYERS>(there_layer, term.layer, layers);
    const Index there_row = row + term.row, there = there_layer * width + there_x;
    // Beyond an open side this loads from the other side and drops the value, since a branch would hold up loads.
    Value value = source[(there_row * COMPONENTS + term.component) * pitch + there];
    if (!inside) value = {};
    if (term.table >= 0) {
      const Index table_row = term.table_at_source ? there_row : row;
      const Index table_column = term.table_at_source ? there : layer * width + x;
      weight = weight.times(tables[(table_row * TABLES + term.table) * pitch + table_column]);
    }
    term.add(sum, weight, value);
  }
};

__device__ __forceinline__ Value listed_terms(const Cell& cell, int kind, int component, const TermList& list) {
  const Index* span = list.starts + kind * COMPONENTS + component;
  Value sum = {};
  for (Index term = span[0]; term < span[1]; ++term) cell.add(sum, list.terms[term], list.weights[term]);
  return sum;
}

constexpr int COMPONENTS_AT_ONCE = WRITTEN_TERMS ? COMPONENTS : 1;

// The source and the target may be two halves of one vector, but no number that is used is reached through both.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
take_step(Region region, Shape shape, Sites sites, Step step, const Value* __restrict__ source,
          Value* __restrict__ target, const Real* __restrict__ tables, const unsigned* __restrict__ present,
          const unsigned* __restrict__ signs, Weights weights, TermList list, Accumulators accumulators,
          double* partials) {
  const Real coefficient = step.coefficient, source_term = step.source_term;
  double norm = 0, overlap = 0;
  shape.components = COMPONENTS;

  // Updates some components of the rows from `first` on, of which the first is of this `kind`.
  auto update = [&](Index first, Index column, Index stop, int kind, int first_component) {
    const Index layer = HAS_LAYERS ? column / step.width : 0, x = column - layer * step.width;
    auto is_target = [&](int r, int component) {
      if (WRITTEN_TERMS && !(TARGETS >> component & 1)) return false;
      return !CHEQUERED || sites.members[component].colour == sites.colour(first + r, column);
    };
    Value fresh[ROWS_AT_ONCE][COMPONENTS_AT_ONCE], beside[ROWS_AT_ONCE][COMPONENTS_AT_ONCE];
#pragma unroll
    for (int r = 0; r < ROWS_AT_ONCE; ++r)
#pragma unroll
      for (int c = 0; c < COMPONENTS_AT_ONCE; ++c) {
        if (!is_target(r, first_component + c) || (CHEQUERED && first + r >= stop)) continue;
        const Index row = first + r < stop ? first + r : first;  // past the end, repeat a row and drop it
        const int component = first_component + c, row_kind = (kind + r) % KINDS;
        const Cell cell = {source, tables, shape.pitch, step.layers, step.width, row, layer, x};
        const Value sum = WRITTEN_TERMS ? written_terms(cell, row_kind, component, weights)
                                        : listed_terms(cell, row_kind, component, list);
        Value value = {};
        if (!IS_PRODUCT) value.add(-1, target[shape.at(row, component, column)]);
        value.add(coefficient, sum);
        if (HAS_SOURCE_TERM) value.re += shape.bit(signs, row, component, column) ? source_term : -source_term;
        fresh[r][c] = shape.bit(present, row, component, column) ? value : Value{};
        if (OVERLAPS) beside[r][c] = source[shape.at(row, component, column)];
      }
#pragma unroll
    for (int r = 0; r < ROWS_AT_ONCE; ++r)
#pragma unroll
      for (int c = 0; c < COMPONENTS_AT_ONCE; ++c) {
        if (!is_target(r, first_component + c) || first + r >= stop) continue;
        const Index at = shape.at(first + r, first_component + c, column);
        target[at] = fresh[r][c];
        if (!IS_PRODUCT) norm += fresh[r][c].dot(fresh[r][c]);
        if (OVERLAPS) overlap += fresh[r][c].dot(beside[r][c]);
        accumulators.add(at, fresh[r][c]);
      }
  };

  region.for_each<ROWS_AT_ONCE>([&](Index row, Index column, Index stop) {
    for (int member = 0; member < (WRITTEN_TERMS ? 1 : sites.count); ++member) {
      const int component = WRITTEN_TERMS ? 0 : sites.members[member].component;
      if (KINDS == 1 || (sites.first_row + row) % 2 == 0) update(row, column, stop, 0, component);
      else update(row, column, stop, 1, component);
    }
  });
  if (!IS_PRODUCT) add_partials(partials, region, norm, overlap);
}
