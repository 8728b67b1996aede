// What all kernels share. Ahead of this file come the constants of one variant, among them Real and IS_COMPLEX.
//
// Every argument is a pointer, a number of 8 bytes, or a struct, which Python packs in the order given here.

using Index = long long;  // a lattice has more than 2^31 sites
using Key = unsigned long long;

constexpr int WARP = 32;
constexpr unsigned ALL_LANES = ~0u;

// ---- Numbers

template <bool COMPLEX> struct Number;

template <> struct Number<false> {
  Real re;
  __device__ void add(Real factor, Number other) { re += factor * other.re; }
  __device__ void add_times_i(Real, Number) {}
  template <class Sum = double> __device__ Sum dot(Number other) const { return Sum(re) * other.re; }
};

template <> struct alignas(2 * sizeof(Real)) Number<true> {
  Real re, im;
  __device__ void add(Real factor, Number other) { re += factor * other.re, im += factor * other.im; }
  __device__ void add_times_i(Real factor, Number other) { re -= factor * other.im, im += factor * other.re; }
  template <class Sum = double> __device__ Sum dot(Number other) const {
    return Sum(re) * other.re + Sum(im) * other.im;
  }
};

using Value = Number<IS_COMPLEX>;

// ---- Storage

// A vector is in row format, with halo rows, and `pitch` values from one line (a row's component) to the next.
// A mask has one bit a slot. Its lines run on for a word to the left and two to the right, as the lattice does.
struct Shape {
  Index components, columns, pitch, mask_pitch;

  __device__ Index at(Index row, Index component, Index column) const {
    return (row * components + component) * pitch + column;
  }
  __device__ bool bit(const unsigned* mask, Index row, Index component, Index column) const {
    return mask[(row * components + component) * mask_pitch + 1 + (column >> 5)] >> (column & 31) & 1;
  }
};

// The slots of a vector: all of them, or one sublattice's. Cells have two colours if the sublattices swap from one to
// the next, and else colour 0. Each member is a component, with the colour of the cells in which it belongs.
struct Sites {
  struct Member {
    Index component, colour;
  };
  const Member* members;
  Index count, swaps_x, swaps_layer, swaps_row, width, first_row;  // the lattice's number of stored row 0

  __device__ int colour(Index row, Index column) const {
    const Index layer = swaps_layer || (swaps_x && column >= width) ? column / width : 0;
    return (swaps_x * (column - layer * width) + swaps_layer * layer + swaps_row * (first_row + row)) & 1;
  }

  // Calls visit(component) for each of the vector's components in one cell.
  template <class Visit> __device__ __forceinline__ void for_each(Index row, Index column, Visit visit) const {
    const int here = colour(row, column);
    for (Index k = 0; k < count; ++k)
      if (members[k].colour == here) visit(members[k].component);
  }
};

// The cells of one launch. The stored rows are cut into segments at `bounds`, and a block stays in one segment.
// Its threads stand side by side, `across` to a row, so that a narrow lattice still keeps them all busy.
// In a batch, blockIdx.z is the copy. The rows of one copy follow those of another, an even `copy_rows` further on.
struct Region {
  const Index* bounds;
  Index first_segment, first_row, stop_row, columns, across, copy_rows;

  __device__ Index segment() const { return first_segment + blockIdx.y; }

  // Calls visit(row, column, stop) for this thread's cells, with `ROWS` rows to a call. Rows end at `stop`.
  template <int ROWS = 1, class Visit> __device__ __forceinline__ void for_each(Visit visit) const {
    const int side_by_side = across;
    const Index before = blockIdx.z * copy_rows;
    const Index first = before + max(bounds[segment()], first_row) + threadIdx.x / side_by_side * ROWS;
    const Index stop = before + min(bounds[segment() + 1], stop_row);
    for (Index column = blockIdx.x * across + threadIdx.x % side_by_side; column < columns;
         column += gridDim.x * across)
      for (Index row = first; row < stop; row += THREADS / side_by_side * ROWS) visit(row, column, stop);
  }
};

// ---- Accumulators

// Calls add(k, *place(k)) for each k below COUNT that is wanted. The compiler cannot know that the places lie apart,
// and would load each only once the one before is stored. Here all the loads are under way together.
template <int COUNT, class Sum, class IsWanted, class Place, class Add>
__device__ __forceinline__ void add_together(IsWanted is_wanted, Place place, Add add) {
  Sum sums[COUNT ? COUNT : 1] = {};
#pragma unroll
  for (int k = 0; k < COUNT; ++k)
    if (is_wanted(k)) sums[k] = *place(k);
#pragma unroll
  for (int k = 0; k < COUNT; ++k) {
    add(k, sums[k]);
    if (is_wanted(k)) *place(k) = sums[k];
  }
}

// The vectors that one step adds its new vector to, each with a weight.
template <int COUNT> struct AccumulatorsOfStep {
  Value* vector[COUNT ? COUNT : 1];
  double weight[COUNT ? COUNT : 1];

  __device__ __forceinline__ void add(Index at, Value fresh) const {
    add_together<COUNT, Value>([&](int a) { return weight[a] != 0; }, [&](int a) { return vector[a] + at; },
                               [&](int a, Value& sum) { sum.add(weight[a], fresh); });
  }
};

// ---- Sums. No two threads add to one number, so the order is fixed and a run repeats to the last bit.

// The sum over a warp, in every lane.
__device__ __forceinline__ double warp_sum(double value) {
#pragma unroll
  for (int distance = WARP / 2; distance; distance /= 2) value += __shfl_xor_sync(ALL_LANES, value, distance);
  return value;
}

// `partials` has the shape (segments, copies, warps of a segment, 2). Every thread of the block must come here.
// The sums are those of the copy that is `copies_on` after the block's own.
__device__ __forceinline__ void add_partials(double* partials, const Region& region, double first, double second,
                                             int copies_on = 0) {
  first = warp_sum(first);
  second = warp_sum(second);
  const Index block = (region.segment() * gridDim.z + blockIdx.z + copies_on) * gridDim.x + blockIdx.x;
  const Index warp = (block * THREADS + threadIdx.x) / WARP;
  if (threadIdx.x % WARP == 0) partials[2 * warp] += first, partials[2 * warp + 1] += second;
}
