// One step of a structure: target ← coefficient · (terms + diagonal) · source - target + source_term · r,
// or target ← K source.
//
// Why it has this shape:
//
// - A step is limited by reading the terms, which engines/sparse.py packs in slices of 32 slots. A line's pitch is a
//   whole number of slices, so a warp takes one slice: its lanes agree on every loop, and read adjacent numbers.
// - Copies of a cell share their terms, which then come from the cache, and an even run is one broadcast.
// - A run also has lanes that take no part. Those load nothing, since their neighbour may be outside the vector.

// `PackedStrip` of engines/sparse.py. `first` has the shape (slices + 1, 3).
struct Terms {
  const Index *first_slice, *first;
  const int* even_offsets;
  const unsigned* even_bits;
  const Real* even_values;
  const int* run_offsets;
  const Real* run_values;
  const void* gather_offsets;
  const Real* gather_values;
};
enum { EVEN, RUN, GATHER, TERM_KINDS };

// The diagonal is energy_weight · energies + level.
struct Step {
  double coefficient, source_term, energy_weight, level;
};

using Accumulators = AccumulatorsOfStep<ACCUMULATORS>;

constexpr int PARTS = IS_COMPLEX ? 2 : 1;

// sum += value · *neighbour, where the value's imaginary part is `apart` numbers after its real part.
__device__ __forceinline__ void add_term(Value& sum, const Real* value, int apart, const Value* neighbour) {
  const Real re = value[0], im = IS_COMPLEX ? value[apart] : 0;
  if (re == 0 && im == 0) return;
  sum.add(re, *neighbour);
  sum.add_times_i(im, *neighbour);
}

// `here` is the lane's own slot of the source.
__device__ __forceinline__ Value sum_of_terms(const Terms& terms, Index slice, int lane, const Value* here) {
  const Index *first = terms.first + TERM_KINDS * slice, *stop = first + TERM_KINDS;
  Value sum = {};
  for (Index term = first[EVEN]; term < stop[EVEN]; ++term)
    if (terms.even_bits[term] >> lane & 1)
      add_term(sum, terms.even_values + term * PARTS, 1, here + terms.even_offsets[term]);
  for (Index term = first[RUN]; term < stop[RUN]; ++term)
    add_term(sum, terms.run_values + term * PARTS * WARP + lane, WARP, here + terms.run_offsets[term]);
  for (Index term = first[GATHER]; term < stop[GATHER]; ++term) {
    const Index at = term * WARP + lane;
    const int offset = SHORT_OFFSETS ? static_cast<const short*>(terms.gather_offsets)[at]
                                     : static_cast<const int*>(terms.gather_offsets)[at];
    add_term(sum, terms.gather_values + term * PARTS * WARP + lane, WARP, here + offset);
  }
  return sum;
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
take_step(Region region, Shape shape, Step step, const Value* __restrict__ source, Value* __restrict__ target,
          const Real* __restrict__ energies, const unsigned* __restrict__ present, const unsigned* __restrict__ signs,
          Terms terms, Accumulators accumulators, double* partials) {
  const Real coefficient = step.coefficient, source_term = step.source_term;
  const Real energy_weight = step.energy_weight, level = step.level;
  double norm = 0, overlap = 0;
  region.for_each([&](Index row, Index column, Index) {
    for (Index component = 0; component < shape.components; ++component) {
      const Index at = shape.at(row, component, column);
      const Value old = source[at];
      Value fresh = {};
      if (shape.bit(present, row, component, column)) {
        const Index slice = terms.first_slice[row] + shape.at(0, component, column) / WARP;
        Value sum = sum_of_terms(terms, slice, column % WARP, source + at);
        sum.add(HAS_ENERGIES ? level + energy_weight * energies[at] : level, old);
        if (!IS_PRODUCT) fresh.add(-1, target[at]);
        fresh.add(coefficient, sum);
        if (HAS_SOURCE_TERM) fresh.re += shape.bit(signs, row, component, column) ? source_term : -source_term;
      }
      target[at] = fresh;
      norm += fresh.dot(fresh);
      overlap += fresh.dot(old);
      accumulators.add(at, fresh);
    }
  });
  if (!IS_PRODUCT) add_partials(partials, region, norm, overlap);
}
