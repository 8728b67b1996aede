// A stencil in two dimensions: up to STEPS steps in each memory pass, in shared memory, in place.
//
// A block loads a *tile* of cells, takes it through the steps of stencil.cu, and stores it.
//
// - A step overwrites the vector of two steps before, which the cell's neighbours have finished with if they have
//   taken the step in between. So any order is right in which a cell waits for its neighbours' last step, and
//   nothing needs to be saved or done twice.
// - Along each axis the tiles come in *pairs*. The first *shrinks* at both ends by the stencil's reach with each step,
//   so it needs nothing from others. The second *grows* into what the first has left, once that is done.
// - That makes four kinds of tile, and a launch for each. Tiles of one kind are always a reach apart, so no block
//   loads what another stores.
// - The columns are a *ring*. An open lattice has empty columns in it, which keep its two sides apart.
// - Two half vectors share one stored vector, and a step updates only the components that are on its sublattice.

#include "copies.cuh"
#include "terms.cuh"

constexpr int VECTORS = HALVED ? 1 : 2;
constexpr int ROWS_SIDE_BY_SIDE = THREADS / WIDTH;
constexpr int EVERY_COMPONENT = (1 << COMPONENTS) - 1;
// As many accumulators as take 16 bytes of registers, since a thread has only 64 registers.
constexpr int FITTING_ACCUMULATORS = COMPONENTS * sizeof(Value) < 16 ? 16 / (COMPONENTS * sizeof(Value)) : 1;
constexpr int ACCUMULATORS_AT_ONCE = ACCUMULATORS < FITTING_ACCUMULATORS ? ACCUMULATORS : FITTING_ACCUMULATORS;
static_assert(WIDTH % WARP == 0 && THREADS % WIDTH == 0, "a warp stays in one row");
static_assert(COMPONENTS <= 8, "a cell's bits of a mask are one byte");

// ---- Where the tiles are. In 32 bits, since every step works it out anew.

struct Span {
  int first, stop;

  __device__ Span within(Span other) const { return {max(first, other.first), min(stop, other.stop)}; }
  __device__ bool holds(int place) const { return first <= place && place < stop; }
  __device__ bool is_empty() const { return stop <= first; }
};

// `LineRange` of windows.py.
struct Window {
  int start, start_slope, stop, stop_slope;

  __device__ Span at(int step) const { return {start + step * start_slope, stop + step * stop_slope}; }
  __device__ Span hull(int steps) const { return {min(start, at(steps - 1).first), max(stop, at(steps - 1).stop)}; }
};

// `TiledAxis` of tiling.py, with the kind of tile that this launch takes.
struct Axis {
  int pairs, period, longer, shrinking, reach, grows;

  __device__ int start(int pair) const { return pair * period + min(pair, longer); }
  __device__ Window tile(int pair) const {
    const int middle = start(pair) + shrinking;
    return grows ? Window{middle, -reach, start(pair + 1), reach} : Window{start(pair), reach, middle, -reach};
  }
};

// ---- The arguments

struct Lattice {
  Value* vectors[2];  // the source of the first step, and its partner
  const Real* tables;
  const unsigned *present, *signs;
  Index first_row;  // the lattice's number of stored row 0
};

struct MemoryPass {
  Window rows;
  int steps, sublattice;  // the sublattice is that of the first step's target
  Value* accumulators[ACCUMULATORS ? ACCUMULATORS : 1];
  Real coefficient[STEPS], source_term[STEPS], weight[ACCUMULATORS ? ACCUMULATORS : 1][STEPS];
};

// ---- One tile

struct Tile {
  Value values[VECTORS][HEIGHT * COMPONENTS * WIDTH];
  Real tables[TABLES ? HEIGHT * TABLES * WIDTH : 1];
  unsigned char present[HEIGHT * WIDTH], signs[HAS_SOURCE_TERM ? HEIGHT * WIDTH : 1];
};

// One cell of a tile. The pointers are to its first component and its first table.
struct Cell {
  const Value* source;
  const Real* tables;

  __device__ __forceinline__ void add(Value& sum, Term term, Weight weight) const {
    if (term.table >= 0)
      weight = weight.times(tables[term.table * WIDTH + term.table_at_source * (term.row * TABLES * WIDTH + term.x)]);
    term.add(sum, weight, source[(term.row * COMPONENTS + term.component) * WIDTH + term.x]);
  }
};

// One thread's work on a tile. It keeps to one column. Cell (y, x) of the tile is in stored row `top` + y.
struct Worker {
  Tile& tile;
  const Shape& shape;
  const Lattice& lattice;
  const MemoryPass& memory_pass;
  const Weights& weights;
  int top, column, x;
  Real norm = 0, overlap = 0;

  __device__ __forceinline__ int slot(int y, int component) const { return (y * COMPONENTS + component) * WIDTH + x; }

  __device__ __forceinline__ unsigned bits(const unsigned* mask, int y) const {
    unsigned found = 0;
#pragma unroll
    for (int c = 0; c < COMPONENTS; ++c) found |= unsigned(shape.bit(mask, top + y, c, column)) << c;
    return found;
  }

  __device__ __forceinline__ void load(int height) const {
    for (int y = threadIdx.x / WIDTH; y < height; y += ROWS_SIDE_BY_SIDE) {
#pragma unroll
      for (int vector = 0; vector < VECTORS; ++vector)
#pragma unroll
        for (int c = 0; c < COMPONENTS; ++c)
          copy_later(&tile.values[vector][slot(y, c)], lattice.vectors[vector] + shape.at(top + y, c, column));
#pragma unroll
      for (int table = 0; table < TABLES; ++table)
        copy_later(&tile.tables[(y * TABLES + table) * WIDTH + x],
                   lattice.tables + (Index(top + y) * TABLES + table) * shape.pitch + column);
    }
    commit_copies();
#pragma unroll 4
    for (int y = threadIdx.x / WIDTH; y < height; y += ROWS_SIDE_BY_SIDE) {
      tile.present[y * WIDTH + x] = bits(lattice.present, y);
      if (HAS_SOURCE_TERM) tile.signs[y * WIDTH + x] = bits(lattice.signs, y);
    }
    await_copies<0>();
  }

  // Zeros an empty column of the ring, which its neighbours read and nothing updates.
  __device__ __forceinline__ void clear(int height) const {
    for (int y = threadIdx.x / WIDTH; y < height; y += ROWS_SIDE_BY_SIDE) {
      for (int vector = 0; vector < VECTORS; ++vector)
        for (int c = 0; c < COMPONENTS; ++c) tile.values[vector][slot(y, c)] = {};
      for (int table = 0; table < TABLES; ++table) tile.tables[(y * TABLES + table) * WIDTH + x] = 0;
    }
  }

  __device__ __forceinline__ void store(Span rows) const {
    for (int y = rows.first - top + threadIdx.x / WIDTH; y < rows.stop - top; y += ROWS_SIDE_BY_SIDE)
#pragma unroll
      for (int vector = 0; vector < VECTORS; ++vector)
#pragma unroll
        for (int c = 0; c < COMPONENTS; ++c)
          lattice.vectors[vector][shape.at(top + y, c, column)] = tile.values[vector][slot(y, c)];
  }

  // Updates the components of one cell that are the bits of TARGETS. All are worked out before any is stored, so that
  // a value which several of them need is read once.
  template <int TARGETS, int KIND> __device__ __forceinline__ void update_kind(int step, int y) {
    const Value* source = tile.values[step % VECTORS];
    Value* target = tile.values[(step + 1) % VECTORS];
    const Cell cell = {source + slot(y, 0), tile.tables + (TABLES ? y * TABLES * WIDTH + x : 0)};
    const unsigned present = tile.present[y * WIDTH + x], signs = HAS_SOURCE_TERM ? tile.signs[y * WIDTH + x] : 0;
    Value fresh[COMPONENTS];
#pragma unroll
    for (int c = 0; c < COMPONENTS; ++c) {
      if (!(TARGETS >> c & 1)) continue;
      Value value = {};
      value.add(-1, target[slot(y, c)]);
      value.add(memory_pass.coefficient[step], written_terms(cell, KIND, c, weights));
      if (HAS_SOURCE_TERM) value.re += signs >> c & 1 ? memory_pass.source_term[step] : -memory_pass.source_term[step];
      fresh[c] = present >> c & 1 ? value : Value{};
      norm += fresh[c].template dot<Real>(fresh[c]);
      if (!HALVED) overlap += fresh[c].template dot<Real>(source[slot(y, c)]);
    }
#pragma unroll
    for (int c = 0; c < COMPONENTS; ++c)
      if (TARGETS >> c & 1) target[slot(y, c)] = fresh[c];
#pragma unroll 1
    for (int first = 0; first < ACCUMULATORS; first += ACCUMULATORS_AT_ONCE)
      accumulate<TARGETS>(first, step, y, fresh);
  }

  // Adds a cell's new values to the accumulators from `first` on. Entry k is component k % COMPONENTS of one of them.
  template <int TARGETS>
  __device__ __forceinline__ void accumulate(int first, int step, int y, const Value (&fresh)[COMPONENTS]) const {
    auto number = [&](int k) { return min(first + k / COMPONENTS, ACCUMULATORS - 1); };
    auto weight = [&](int k) {
      return first + k / COMPONENTS < ACCUMULATORS ? memory_pass.weight[number(k)][step] : 0;
    };
    add_together<ACCUMULATORS_AT_ONCE * COMPONENTS, Value>(
        [&](int k) { return TARGETS >> k % COMPONENTS & 1 && weight(k) != 0; },
        [&](int k) { return memory_pass.accumulators[number(k)] + shape.at(top + y, k % COMPONENTS, column); },
        [&](int k, Value& sum) { sum.add(weight(k), fresh[k % COMPONENTS]); });
  }

  template <int TARGETS> __device__ __forceinline__ void update(int step, int y) {
    if (TARGETS == 0) return;
    if (KINDS == 1 || (lattice.first_row + top + y) % 2 == 0) update_kind<TARGETS, 0>(step, y);
    else update_kind<TARGETS, KINDS - 1>(step, y);
  }

  // ON_A has the components that are on sublattice A in the first cell. Where the sublattices swap from row to row,
  // a thread takes two rows at once and picks the right one for each component, so that no lane stands idle.
  __device__ __forceinline__ void take_step(int step, Span rows) {
    constexpr int ON_B = EVERY_COMPONENT & ~ON_A, ROWS = SWAPS_ROW ? 2 : 1;
    const int first = rows.first - top, stop = rows.stop - top;
    const bool is_on_a =
        (memory_pass.sublattice + step + SWAPS_X * column + SWAPS_ROW * (lattice.first_row + rows.first)) & 1;
#pragma unroll 1
    for (int y = first + threadIdx.x / WIDTH * ROWS; y < stop; y += ROWS_SIDE_BY_SIDE * ROWS) {
      if constexpr (!HALVED) {
        update<EVERY_COMPONENT>(step, y);
      } else if constexpr (SWAPS_ROW != 0) {
        if (y + !is_on_a < stop) update<ON_A>(step, y + !is_on_a);
        if (y + is_on_a < stop) update<ON_B>(step, y + is_on_a);
      } else {
        if (is_on_a) update<ON_A>(step, y);
        else update<ON_B>(step, y);
      }
    }
  }

  // Adds the warp's norm and overlap to a pair of sums. Only one thread adds to each, so the order is fixed, and the
  // addition is atomic only because the thread then need not wait for it.
  __device__ __forceinline__ void hand_in(double* pair) {
    const int lane = threadIdx.x % WARP;
    Real sum = (lane % 2 ? overlap : norm) + __shfl_xor_sync(ALL_LANES, lane % 2 ? norm : overlap, 1);
#pragma unroll
    for (int distance = 2; distance < WARP; distance *= 2) sum += __shfl_xor_sync(ALL_LANES, sum, distance);
    if (lane < 2) atomicAdd(pair + lane, double(sum));
    norm = overlap = 0;
  }
};

// ---- A launch

// A block takes tiles whose first row is in its own segment. Their other rows may be in later segments, where they are
// *visitors*: of one kind, only one row of tiles crosses into any segment. So that the sums are kept by segment,
// `partials` has the shape (steps, segments, own or visitor, warps of a segment, 2).
extern "C" __global__ void __launch_bounds__(THREADS, 4)
advance_tiles(const Index* bounds, Index segments, Index first_segment, Axis down, Axis across, Shape shape,
              Lattice lattice, const __grid_constant__ MemoryPass memory_pass, Weights weights, double* partials) {
  __shared__ Tile tile;
  shape.components = COMPONENTS;
  const int home = first_segment + blockIdx.y, ring = across.start(across.pairs);
  const int warps = gridDim.x * (THREADS / WARP), warp = (blockIdx.x * THREADS + threadIdx.x) / WARP;
  const int x = threadIdx.x % WIDTH;
  auto rows_of = [&](int segment) { return Span{int(bounds[segment]), int(bounds[segment + 1])}; };
  const Span home_rows = rows_of(home);

  for (int band = max(home_rows.first / down.period - 1, 0); down.start(band) < home_rows.stop; ++band) {
    const Window band_rows = down.tile(band);
    const Span rows = band_rows.hull(memory_pass.steps).within(memory_pass.rows.hull(memory_pass.steps));
    if (rows.is_empty() || !home_rows.holds(rows.first)) continue;
    const int height = rows.stop - rows.first + 2 * down.reach;

    for (int pair = blockIdx.x; pair < across.pairs; pair += gridDim.x) {
      const Window tile_columns = across.tile(pair);
      const Span columns = tile_columns.hull(memory_pass.steps);
      const int unwrapped = columns.first - across.reach + x;
      const int column = unwrapped < 0 ? unwrapped + ring : unwrapped >= ring ? unwrapped - ring : unwrapped;
      const bool exists = column < shape.columns;
      Worker worker = {tile, shape, lattice, memory_pass, weights, rows.first - down.reach, column, x};

      if (unwrapped < columns.stop + across.reach) exists ? worker.load(height) : worker.clear(height);
      __syncthreads();
      for (int step = 0; step < memory_pass.steps; ++step) {
        const Span step_rows = band_rows.at(step).within(memory_pass.rows.at(step));
        const bool takes_part = exists && tile_columns.at(step).holds(unwrapped);
        for (int segment = home; int(bounds[segment]) < step_rows.stop; ++segment) {
          if (takes_part) worker.take_step(step, step_rows.within(rows_of(segment)));
          const int group = (step * int(segments) + segment) * 2 + (segment != home);
          if (!HAS_SOURCE_TERM) worker.hand_in(partials + 2 * (group * warps + warp));
        }
        __syncthreads();
      }
      if (exists && columns.holds(unwrapped)) worker.store(rows);
      __syncthreads();
    }
  }
}
