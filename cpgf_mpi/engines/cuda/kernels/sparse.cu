// One step of a structure: target ← coefficient · (terms + diagonal) · source - target + source_term · r,
// or target ← K source.
//
// Why it has this shape:
//
// - A step is limited by reading the terms, which engines/sparse.py packs in slices of 32 slots. A line's pitch is a
//   whole number of slices, so a warp takes one slice: its lanes agree on every loop, and read adjacent numbers.
// - Copies of a cell share their terms, which then come from the cache, and an even run is one broadcast.
// - In a batch, the first of each `SHARING` copies does the work of them all, and so reads each term once.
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

// The sums of one slot in the copies that share their terms. Their vectors lie `apart` values from each other.
struct Sums {
  Value of_copy[SHARING];
  Index apart;

  // Adds value · *neighbour, where the value's imaginary part is `gap` numbers after its real part.
  __device__ __forceinline__ void add(const Real* value, int gap, const Value* neighbour) {
    const Real re = value[0], im = IS_COMPLEX ? value[gap] : 0;
    if (re == 0 && im == 0) return;
#pragma unroll
    for (int copy = 0; copy < SHARING; ++copy) {
      const Value there = neighbour[copy * apart];
      of_copy[copy].add(re, there);
      of_copy[copy].add_times_i(im, there);
    }
  }
};

// `here` is the lane's own slot of the source.
__device__ __forceinline__ void add_terms(Sums& sums, const Terms& terms, Index slice, int lane, const Value* here) {
  const Index *first = terms.first + TERM_KINDS * slice, *stop = first + TERM_KINDS;
  for (Index term = first[EVEN]; term < stop[EVEN]; ++term)
    if (terms.even_bits[term] >> lane & 1) sums.add(terms.even_values + term * PARTS, 1, here + terms.even_offsets[term]);
  for (Index term = first[RUN]; term < stop[RUN]; ++term)
    sums.add(terms.run_values + term * PARTS * WARP + lane, WARP, here + terms.run_offsets[term]);
  for (Index term = first[GATHER]; term < stop[GATHER]; ++term) {
    const Index at = term * WARP + lane;
    const int offset = SHORT_OFFSETS ? static_cast<const short*>(terms.gather_offsets)[at]
                                     : static_cast<const int*>(terms.gather_offsets)[at];
    sums.add(terms.gather_values + term * PARTS * WARP + lane, WARP, here + offset);
  }
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
take_step(Region region, Shape shape, Step step, const Value* __restrict__ source, Value* __restrict__ target,
          const Real* __restrict__ energies, const unsigned* __restrict__ present, const unsigned* __restrict__ signs,
          Terms terms, Accumulators accumulators, double* partials) {
  if (blockIdx.z % SHARING) return;
  const Real coefficient = step.coefficient, source_term = step.source_term;
  const Real energy_weight = step.energy_weight, level = step.level;
  double norm[SHARING] = {}, overlap[SHARING] = {};
  region.for_each([&](Index first_row, Index column, Index) {
    const Index first_slice = terms.first_slice[first_row - blockIdx.z * region.copy_rows];
    for (Index component = 0; component < shape.components; ++component) {
      Sums sums = {{}, shape.at(region.copy_rows, 0, 0)};
      const Index slice = first_slice + shape.at(0, component, column) / WARP;
      add_terms(sums, terms, slice, column % WARP, source + shape.at(first_row, component, column));
#pragma unroll
      for (int copy = 0; copy < SHARING; ++copy) {
        const Index row = first_row + copy * region.copy_rows, at = shape.at(row, component, column);
        const Value old = source[at];
        Value fresh = {};
        if (shape.bit(present, row, component, column)) {
          sums.of_copy[copy].add(HAS_ENERGIES ? level + energy_weight * energies[at] : level, old);
          if (!IS_PRODUCT) fresh.add(-1, target[at]);
          fresh.add(coefficient, sums.of_copy[copy]);
          if (HAS_SOURCE_TERM) fresh.re += shape.bit(signs, row, component, column) ? source_term : -source_term;
        }
        target[at] = fresh;
        norm[copy] += fresh.dot(fresh);
        overlap[copy] += fresh.dot(old);
        accumulators.add(at, fresh);
      }
    }
  });
  if (!IS_PRODUCT) {
#pragma unroll
    for (int copy = 0; copy < SHARING; ++copy) add_partials(partials, region, norm[copy], overlap[copy], copy);
  }
}
