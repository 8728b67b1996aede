// The terms of a stencil. engines/stencil_terms.py says what they mean.

struct Weight {
  Real re, im;

  __device__ Weight times(Real entry) const { return {re * entry, im * entry}; }
};
struct Weights {
  Weight of[WRITTEN_TERMS ? WRITTEN_TERMS : 1];
};

// A StencilTerm, with flags for the parts of its weight, which may lack the real part or the imaginary part.
struct Term {
  int table, table_at_source, component, x, layer, row, has_real, has_imaginary;

  __device__ __forceinline__ void add(Value& sum, Weight weight, Value value) const {
    if (has_real) sum.add(weight.re, value);
    if (has_imaginary) sum.add_times_i(weight.im, value);
  }
};

static_assert(KINDS <= 2, "rows are all alike, or of two kinds in turn");

// A kernel's own way to find the numbers of a term, by its member add(sum, term, weight).
struct Cell;

// Defined by stencil_code.py, after the kernel.
__device__ __forceinline__ Value written_terms(const Cell& cell, int kind, int component, const Weights& weights);
