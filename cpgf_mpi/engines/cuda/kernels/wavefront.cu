// Graphene with vacancies: DEPTH steps in each memory pass, all in registers, in place.
//
// Line 2y holds the B sites of row y and line 2y + 1 its A sites. A line bonds only to the lines on either side.
// A warp takes a *tile* of 32 · WIDTH columns and walks down a *segment* of lines. At each *front* it loads two
// lines, takes line (front - s) through step s, and stores two finished lines. Nothing needs a barrier.
//
// - Lanes 0 and 31 are ghosts. They repeat the columns of the neighbouring tiles, and go stale from the outside
//   in, by one column in two steps. The last tile may end in a *ragged* lane, which owns only RAGGED columns.
// - Other warps overwrite what a warp needs from outside its own lines and lanes. So that is saved before a
//   pass: the *rims* are its ghost and ragged lanes, and the *borders* the DEPTH lines beyond each of its ends.
//   Saving them is also what joins periodic sides, so the walk itself knows nothing of boundaries.
// - A vector on one sublattice is one *wave*, within one stored vector. A whole vector and its partner are two waves
//   that never mix, the second a line behind the first. They walk together because their overlap is wanted.
// - Bit 0 of SOURCE_TERM_PARITIES is set if any even step has a source term, and bit 1 if any odd step has.

#include "copies.cuh"

constexpr int OWN_LANES = WARP - 2;
constexpr int AHEAD = 4;        // fronts on their way from memory
constexpr int SUM_LINES = 128;  // a lane sums this many lines in the vectors' precision, and goes on in double
constexpr int HISTORY = DEPTH + WAVES - 1;
constexpr int ACCUMULATORS_AT_ONCE = WAVES == 1 ? 8 : 4;  // what the registers have room for
static_assert(DEPTH <= 2 * WIDTH, "a ghost lane must last for a whole pass");
static_assert(DEPTH <= WARP / 2, "each step's two sums are kept by two lanes");

// One lane's part of a line.
struct alignas(16) Line {
  Real x[WIDTH];
};
struct alignas(16) Piece {
  Real x[16 / sizeof(Real)];
};
constexpr int PIECES = sizeof(Line) / sizeof(Piece);

struct Sweep {
  Line* vectors[2];  // the source and its partner; one vector twice if there is one wave
  const unsigned *present, *signs;
  Line* rims;           // (WAVES, lines, 2 tiles + 1)
  Line* borders;        // (WAVES, segments, 2 DEPTH, tiles, WARP)
  const Index* bounds;  // of the segments, in lines
  Index segments, tiles, lines, columns, pitch, mask_pitch;  // this pitch counts Lines
  Index first_line, wraps;                                   // the lattice's number of stored line 0

  __device__ Index rim_slots() const { return 2 * tiles + 1; }
  __device__ Index border_size() const { return segments * 2 * DEPTH * tiles * WARP; }
  __device__ int whole_lanes(Index tile) const { return min(columns / WIDTH - tile * OWN_LANES, Index(OWN_LANES)); }

  __device__ Line* rim(int vector, Index line, Index slot) const {
    return rims + (vector * lines + line) * rim_slots() + slot;
  }
  __device__ Line* border(int vector, Index segment, Index tile, int lane) const {
    return borders + vector * border_size() + (segment * 2 * DEPTH * tiles + tile) * WARP + lane;
  }

  // What a lane holds of a line, wherever in the lattice its columns lie.
  __device__ Line gather(int vector, Index line, Index tile, int lane) const {
    const Line* stored = vectors[vector] + line * pitch;
    const Index group = tile * OWN_LANES + lane - 1;
    if (0 <= group && group < columns / WIDTH) return stored[group];
    Line values;
#pragma unroll
    for (int i = 0; i < WIDTH; ++i) {
      const Index column = group * WIDTH + i, wrapped = (column % columns + columns) % columns;
      values.x[i] = wraps || column == wrapped ? stored[wrapped / WIDTH].x[wrapped % WIDTH] : 0;
    }
    return values;
  }
};

// Slot 2t is lane 0 of tile t, slot 2t + 1 the lane after its whole ones, and the last slot the lane after that.
extern "C" __global__ void save_rims(Sweep sweep, Index first_line, Index stop_line) {
  const Index thread = Index(blockIdx.x) * THREADS + threadIdx.x;
  const Index line = first_line + thread / sweep.rim_slots(), slot = thread % sweep.rim_slots();
  if (line >= stop_line) return;
  const Index tile = min(slot / 2, sweep.tiles - 1);
  const int lane = slot == 2 * tile ? 0 : sweep.whole_lanes(tile) + (slot - 2 * tile);
#pragma unroll
  for (int vector = 0; vector < WAVES; ++vector)
    *sweep.rim(vector, line, slot) = sweep.gather(vector, line, tile, lane);
}

// A warp for each tile and segment. Only the lines from `first_line` to `stop_line` are saved.
extern "C" __global__ void save_borders(Sweep sweep, Index first_line, Index stop_line) {
  const Index tile = blockIdx.x, segment = blockIdx.y;
  for (int k = 0; k < 2 * DEPTH; ++k) {
    const Index line = (k < DEPTH ? sweep.bounds[segment] : sweep.bounds[segment + 1]) + k - DEPTH;
    if (line < first_line || line >= stop_line) continue;
#pragma unroll
    for (int vector = 0; vector < WAVES; ++vector)
      sweep.border(vector, segment, tile, threadIdx.x)[k * sweep.tiles * WARP] =
          sweep.gather(vector, line, tile, threadIdx.x);
  }
}

// ---- A warp's walk

// Keeps the compiler from following a value. It would hold on to each bit of a mask in a register of its own.
__device__ __forceinline__ void hide(unsigned& bits) {
#ifdef __CUDA_ARCH__
  asm volatile("" : "+r"(bits));
#endif
}

// Each lane reads only what it has queued itself.
struct Queue {
  Piece values[AHEAD][WAVES][2][PIECES][WARP];
  unsigned words[AHEAD][SOURCE_TERM_PARITIES ? 2 : 1][2][WARP];
};

// A byte of a mask for each of the last lines. Two lines enter at each front.
struct Bits {
  unsigned word[(HISTORY + 3) / 4];

  __device__ __forceinline__ void push(unsigned front_line, unsigned line_before) {
#pragma unroll
    for (int w = (HISTORY + 3) / 4 - 1; w > 0; --w) word[w] = word[w] << 16 | word[w - 1] >> 16;
    word[0] = word[0] << 16 | (line_before & 0xff) << 8 | (front_line & 0xff);
#pragma unroll
    for (unsigned& bits : word) hide(bits);
  }
  __device__ __forceinline__ bool at(int lag, int i) const { return word[lag / 4] & 1u << (lag % 4 * 8 + i); }
};

// The numbers of each step. The coefficients have the hopping folded in.
struct Steps {
  Line* accumulators[ACCUMULATORS ? ACCUMULATORS : 1];
  Real coefficient[DEPTH], source_term[DEPTH], weight[ACCUMULATORS ? ACCUMULATORS : 1][DEPTH];
};

// One lane's walk. Its lines are counted from the first of its segment.
struct Walker {
  const Sweep& sweep;
  const Steps& steps;
  Queue& queue;
  int lane, count;  // of the segment's lines
  bool is_ragged, owns;
  int first, group, own_stride, mask_word, mask_shift;  // in 32 bits, since registers are what limits the depth
  const Line *own[WAVES], *border;

  Line wave[WAVES][DEPTH] = {};  // [s + 1] is what step s gave at the last front, and [0] what was loaded there
  Bits present = {}, signs = {};
  Real norm[DEPTH] = {}, overlap[DEPTH] = {};

  __device__ __forceinline__ Walker(const Sweep& sweep, const Steps& steps, Queue& queue, Index tile, Index segment)
      : sweep(sweep), steps(steps), queue(queue), lane(threadIdx.x) {
    first = sweep.bounds[segment];
    count = sweep.bounds[segment + 1] - first;
    const int whole = sweep.whole_lanes(tile);
    const int useful = min(lane, whole + 2);  // lanes further out repeat this one, and are never looked at
    const bool is_whole = 1 <= lane && lane <= whole;
    is_ragged = RAGGED && lane == whole + 1 && whole < OWN_LANES;
    owns = is_whole || is_ragged;
    group = tile * OWN_LANES + useful - 1;
    own_stride = is_whole ? sweep.pitch : sweep.rim_slots();
    mask_word = (32 + group * WIDTH) / 32;
    mask_shift = (32 + group * WIDTH) % 32;
    border = sweep.border(0, segment, tile, lane);
    const Index slot = 2 * tile + (lane ? useful - whole : 0);
#pragma unroll
    for (int vector = 0; vector < WAVES; ++vector)
      own[vector] = is_whole ? place(sweep.vectors[vector], 0) : sweep.rim(vector, first, slot);
  }

  // This lane's own columns of a line of a vector.
  __device__ __forceinline__ Line* place(Line* vector, int line) const {
    return vector + Index(first + line) * int(sweep.pitch) + group;
  }

  __device__ __forceinline__ bool is_own(int line) const { return unsigned(line) < unsigned(count); }

  // Lines beyond the borders never reach the segment's own, so any line may stand in for them.
  __device__ __forceinline__ int clamped(int line) const { return min(max(line, -DEPTH), count + DEPTH - 1); }

  __device__ __forceinline__ const Line* address(int vector, int line) const {
    const int beyond = clamped(line) + DEPTH - (line < 0 ? 0 : count);
    const Line* start = is_own(line) ? own[vector] : border + vector * sweep.border_size();
    return start + Index(is_own(line) ? line : beyond) * (is_own(line) ? own_stride : int(sweep.tiles * WARP));
  }

  // Wave w needs line (front - w) of the partner, and the next line of the source.
  __device__ __forceinline__ void request(int front) {
    const int slot = front >> 1 & (AHEAD - 1);
#pragma unroll
    for (int k = 0; k < 2; ++k) {
#pragma unroll
      for (int w = 0; w < WAVES; ++w) {
        const Piece* pieces = reinterpret_cast<const Piece*>(address(k ? 0 : WAVES - 1, front - w + k));
#pragma unroll
        for (int piece = 0; piece < PIECES; ++piece) copy_later(&queue.values[slot][w][k][piece][lane], pieces + piece);
      }
      const Index word = Index(first + clamped(front - k)) * int(sweep.mask_pitch) + mask_word;
      copy_later(&queue.words[slot][0][k][lane], sweep.present + word);
      if constexpr (SOURCE_TERM_PARITIES != 0) copy_later(&queue.words[slot][1][k][lane], sweep.signs + word);
    }
    commit_copies();
  }

  __device__ __forceinline__ void receive(int front, Line (&old)[WAVES], Line (&above)[WAVES]) {
    request(front + 2 * (AHEAD - 1));
    await_copies<AHEAD - 1>();
    const int slot = front >> 1 & (AHEAD - 1);
#pragma unroll
    for (int w = 0; w < WAVES; ++w)
#pragma unroll
      for (int piece = 0; piece < PIECES; ++piece) {
        const Piece of_partner = queue.values[slot][w][0][piece][lane];
        const Piece of_source = queue.values[slot][w][1][piece][lane];
#pragma unroll
        for (int i = 0; i < WIDTH / PIECES; ++i) {
          old[w].x[piece * (WIDTH / PIECES) + i] = of_partner.x[i];
          above[w].x[piece * (WIDTH / PIECES) + i] = of_source.x[i];
        }
      }
    const auto& words = queue.words[slot];
    present.push(words[0][0][lane] >> mask_shift, words[0][1][lane] >> mask_shift);
    if constexpr (SOURCE_TERM_PARITIES != 0) signs.push(words[1][0][lane] >> mask_shift, words[1][1][lane] >> mask_shift);
  }

  // Step s of the line that is `lag` behind the front, and whose number is `kind` modulo 4.
  __device__ __forceinline__ Line updated(int s, int lag, int kind, Line below, Line old, Line above) const {
    const Line &chain = kind & 1 ? below : above, &rung = kind & 1 ? above : below;
    const bool leftward = kind == 1 || kind == 2;  // where the second bond along the chain goes
    const Real edge =
        leftward ? __shfl_up_sync(ALL_LANES, chain.x[WIDTH - 1], 1) : __shfl_down_sync(ALL_LANES, chain.x[0], 1);
    Line fresh;
#pragma unroll
    for (int i = 0; i < WIDTH; ++i) {
      const int beside = leftward ? i - 1 : i + 1;
      const Real aside = 0 <= beside && beside < WIDTH ? chain.x[(beside + WIDTH) % WIDTH] : edge;
      Real value = steps.coefficient[s] * (chain.x[i] + rung.x[i] + aside) - old.x[i];
      if (SOURCE_TERM_PARITIES >> s % 2 & 1) value += signs.at(lag, i) ? steps.source_term[s] : -steps.source_term[s];
      fresh.x[i] = present.at(lag, i) ? value : 0;
    }
    return fresh;
  }

  // The dot product over the columns that this lane owns, if it owns any.
  __device__ __forceinline__ Real dot(Line left, Line right) const {
    Real sum = 0, ragged_sum = 0;
#pragma unroll
    for (int i = 0; i < WIDTH; ++i) {
      if (i == RAGGED) ragged_sum = sum;
      sum += left.x[i] * right.x[i];
    }
    return is_ragged ? ragged_sum : sum;
  }

  __device__ __forceinline__ void accumulate(int s, int line, Line fresh) const {
    if (!owns || !is_own(line)) return;
    auto number = [](int a) { return a < ACCUMULATORS ? a : 0; };
#pragma unroll
    for (int first = 0; first < ACCUMULATORS; first += ACCUMULATORS_AT_ONCE)
      add_together<ACCUMULATORS_AT_ONCE, Line>(
          [&](int k) { return first + k < ACCUMULATORS && steps.weight[number(first + k)][s] != 0; },
          [&](int k) { return place(steps.accumulators[number(first + k)], line); },
          [&](int k, Line& sum) {
#pragma unroll
            for (int i = 0; i < WIDTH; ++i) sum.x[i] += steps.weight[number(first + k)][s] * fresh.x[i];
          });
  }

  // Stores what step s has given, which is final if s is one of the last two.
  __device__ __forceinline__ void store(int s, int line, Line values) const {
    if (owns && is_own(line)) *place(sweep.vectors[s % 2 ? 0 : 1], line) = values;
  }

  template <int FRONT_KIND> __device__ __forceinline__ void advance(int front) {
    Line old[WAVES], above[WAVES];
    receive(front, old, above);
#pragma unroll
    for (int s = 0; s < DEPTH; ++s) {
      Line fresh[WAVES];
#pragma unroll
      for (int w = 0; w < WAVES; ++w) {
        const int lag = s + w;
        fresh[w] = updated(s, lag, (FRONT_KIND - lag) & 3, wave[w][s], old[w], above[w]);
        accumulate(s, front - lag, fresh[w]);
        if (SOURCE_TERM_PARITIES) continue;
        const Real squared = dot(fresh[w], fresh[w]);
        norm[s] += is_own(front - lag) ? squared : 0;
        if (WAVES == 1) continue;
        const Real product = dot(fresh[w], w ? wave[0][s] : above[WAVES - 1]);  // the other wave's source on this line
        overlap[s] += is_own(front - lag) ? product : 0;
      }
#pragma unroll
      for (int w = 0; w < WAVES; ++w) {
        old[w] = wave[w][s];
        wave[w][s] = above[w];
        above[w] = fresh[w];
      }
    }
#pragma unroll
    for (int w = 0; w < WAVES; ++w) {
      store(DEPTH - 1, front - w - (DEPTH - 1), above[w]);
      store(DEPTH - 2, front - w - (DEPTH - 2), wave[w][DEPTH - 1]);
    }
  }

  // Lane 2s gets the warp's norm of step s since the last call, and lane 2s + 1 its overlap.
  __device__ __forceinline__ double take_sums() {
    double mine = 0;
#pragma unroll
    for (int s = 0; s < DEPTH; ++s) {
      const double norms = warp_sum(owns ? norm[s] : 0);
      const double overlaps = WAVES == 2 ? warp_sum(owns ? overlap[s] : 0) : 0;
      if (lane / 2 == s) mine = lane % 2 ? overlaps : norms;
      norm[s] = overlap[s] = 0;
    }
    return mine;
  }
};

// A warp for each tile and segment. The first wave starts on the lines of this PARITY.
// `partials` has the shape (DEPTH, segments, tiles, 2).
extern "C" __global__ void __launch_bounds__(WARP, 8)
sweep_segments(Sweep sweep, Steps steps, Index first_segment, double* partials) {
  __shared__ Queue queue;
  const Index tile = blockIdx.x, segment = first_segment + blockIdx.y;
  Walker walker(sweep, steps, queue, tile, segment);
  const int misalignment = (sweep.first_line + sweep.bounds[segment] - DEPTH - PARITY) & 3;
  const int first = -DEPTH - misalignment, stop = walker.count + HISTORY - 1;

  for (int k = 0; k < AHEAD - 1; ++k) walker.request(first + 2 * k);
  double total = 0;
  for (int front = first; front < stop;) {
#pragma unroll 1
    for (const int pause = min(front + SUM_LINES, stop); front < pause; front += 4) {
      walker.advance<PARITY>(front);
      walker.advance<PARITY + 2>(front + 2);
    }
    if (!SOURCE_TERM_PARITIES) total += walker.take_sums();
  }
  await_copies<0>();
  const int step = walker.lane / 2;
  if (step < DEPTH) partials[((step * sweep.segments + segment) * sweep.tiles + tile) * 2 + walker.lane % 2] += total;
}
