// The disorder and the random vectors: what hamiltonian/realisation.py and starts.py make, made on the card.
// It is compiled without fused multiply-adds, so that every rounding is numpy's.

// The generator of base/generator.py.
__device__ double uniform(Key key, Index position) {
  Key x = key + Key(position) * 0x9E3779B97F4A7C15ull;
  x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ull ^ key;
  x = (x ^ x >> 27) * 0x94D049BB133111EBull;
  return double(Index((x ^ x >> 31) >> 11)) * 0x1p-53;
}

// A cell of the lattice.
struct Place {
  Index row, column;
  bool exists;
};

// The map from a stored cell to the lattice's. Across its seam, a folded chain moves on by a column.
struct Placement {
  Index row_shift, column_shift, columns, wraps;

  __device__ Place of(Index row, Index column) const {
    column += column_shift;
    const bool inside = 0 <= column && column < columns;
    return {row + row_shift, inside ? column : (column % columns + columns) % columns, inside || wraps};
  }
};

// What one disorder term does to one component or bond. A cell's position in a stream is
// row · stride + offset + column. If `listed_count` is not negative, the cells hit are those in a sorted list.
struct Draw {
  Index stride, offset;
  Key hit_key;
  double chance;
  const Index* listed;
  Index listed_count;
  Key value_key;
  double low, span, deviation;

  __device__ Index position(Place place) const { return place.row * stride + offset + place.column; }

  __device__ bool hits(Place place) const {
    if (listed_count < 0) return chance >= 1 || uniform(hit_key, position(place)) < chance;
    Index first = 0, stop = listed_count;
    while (first < stop) {
      const Index middle = (first + stop) / 2;
      if (listed[middle] < position(place)) first = middle + 1;
      else stop = middle;
    }
    return first < listed_count && listed[first] == position(place);
  }

  __device__ double value(Place place) const {
    const double number = uniform(value_key, position(place));
    if (deviation == 0) return low + span * number;
    return deviation * fmin(fmax(normcdfinv(number), -GAUSSIAN_REACH), GAUSSIAN_REACH);
  }
};

// One component of a mask. A bit is set where none of the first `removing` draws hits, and all the others do.
// Even rows fill their first `filled_even` columns, and odd rows `filled_odd`. The region's columns are words.
extern "C" __global__ void draw_mask(Region region, Shape shape, Placement placement, unsigned* mask, Index component,
                                     const Draw* draws, Index count, Index removing, Index filled_even,
                                     Index filled_odd) {
  region.for_each([&](Index row, Index word, Index) {
    unsigned bits = 0;
    for (int bit = 0; bit < 32; ++bit) {
      const Place place = placement.of(row, 32 * (word - 1) + bit);
      bool is_set = place.exists && place.column < (place.row % 2 ? filled_odd : filled_even);
      for (Index draw = 0; draw < count && is_set; ++draw) is_set = draws[draw].hits(place) == (draw >= removing);
      bits |= unsigned(is_set) << bit;
    }
    mask[(row * shape.components + component) * shape.mask_pitch + word] = bits;
  });
}

// A mask that the host has made, as a byte for each slot of the lattice's rows from `first_row` on.
extern "C" __global__ void place_mask(Region region, Shape shape, Placement placement, unsigned* mask,
                                      const unsigned char* flags, Index first_row) {
  region.for_each([&](Index row, Index word, Index) {
    for (Index component = 0; component < shape.components; ++component) {
      unsigned bits = 0;
      for (int bit = 0; bit < 32; ++bit) {
        const Place place = placement.of(row, 32 * (word - 1) + bit);
        const Index line = (place.row - first_row) * shape.components + component;
        bits |= unsigned(place.exists && flags[line * shape.columns + place.column]) << bit;
      }
      mask[(row * shape.components + component) * shape.mask_pitch + word] = bits;
    }
  });
}

// One table that the host has made, for the lattice's rows from `first_row` on. `shape` is that of the tables.
extern "C" __global__ void place_table(Region region, Shape shape, Placement placement, Real* tables, Index table,
                                       const Real* values, Index first_row) {
  region.for_each([&](Index row, Index column, Index) {
    const Place place = placement.of(row, column);
    const Real value = values[(place.row - first_row) * shape.columns + place.column];
    tables[shape.at(row, table, column)] = place.exists ? value : 0;
  });
}

// One table of on-site energies. `shape` is that of the tables.
extern "C" __global__ void draw_energies(Region region, Shape shape, Placement placement, Real* tables, Index table,
                                         const Draw* draws, Index count) {
  region.for_each([&](Index row, Index column, Index) {
    const Place place = placement.of(row, column);
    double energy = 0;
    for (Index draw = 0; draw < count; ++draw)
      if (draws[draw].hits(place)) energy += draws[draw].value(place);
    tables[shape.at(row, table, column)] = place.exists ? energy : 0;
  });
}

// The Peierls phase of one bond, as Gauge.phases has it. Vectors are in fractions of the supercell.
struct Phase {
  Index has_field, axes, rows, width, grid[3], shift[3];
  double origin[3], per_cell[3][3], step[3], quanta[3];

  __device__ double turns(Place place) const {
    const Index first = axes == 1 ? place.row + place.column * rows : place.column % width;
    const Index second = axes == 3 ? place.column / width : axes == 2 ? place.row : 0;
    const Index cell[3] = {first, second, axes == 3 ? place.row : 0};
    double start[3], sum = 0;
#pragma unroll
    for (int a = 0; a < 3; ++a)
      start[a] = origin[a] + cell[0] * per_cell[0][a] + cell[1] * per_cell[1][a] + cell[2] * per_cell[2][a];
#pragma unroll
    for (int pair = 0; pair < 3; ++pair) {
      const int a = pair / 2, b = pair ? 2 : 1;
      const double crossings = floor(double(cell[b] + shift[b]) / grid[b]);
      sum += quanta[pair] * (crossings * (start[a] + step[a]) - (start[b] + step[b] / 2) * step[a]);
    }
    return sum;
  }
};

// One table of a bond's real or imaginary parts, in the rows of one kind.
extern "C" __global__ void draw_hoppings(Region region, Shape shape, Placement placement, Real* tables, Index table,
                                         const Draw* draws, Index count, Index kind, Index kinds, Index is_imaginary,
                                         double re, double im, Phase phase) {
  region.for_each([&](Index row, Index column, Index) {
    const Place place = placement.of(row, column);
    if (place.row % kinds != kind) return;
    double value = is_imaginary ? im : re;
    if (phase.has_field) {
      const double half_turns = 2 * phase.turns(place), cosine = cospi(half_turns), sine = sinpi(half_turns);
      value = is_imaginary ? re * sine + im * cosine : re * cosine - im * sine;
    }
    for (Index draw = 0; draw < count; ++draw)
      if (draws[draw].hits(place)) value *= 1 + draws[draw].value(place);
    tables[shape.at(row, table, column)] = place.exists ? value : 0;
  });
}

// A probe of hamiltonian/starts.py.
struct Probe {
  enum : Index { SIGNS, UNIFORM, ONE_SLOT, PHASES } kind;
  Key key;
  Index slot;

  __device__ Value value(Index position) const {
    const double number = uniform(key, position);
    Value drawn = {};
    if (kind == ONE_SLOT) drawn.re = position == slot;
    else if (kind == UNIFORM) drawn.re = sqrt(12.0) * (number - 0.5);
    else drawn.re = number < 0.5 ? 1 : -1;
    if (kind != PHASES || int(4 * number) % 2 == 0) return drawn;
    Value turned = {};
    turned.add_times_i(1, drawn);
    return turned;
  }
};

// Some sites of a vector ← the probe, on the orbitals that are present.
extern "C" __global__ void draw_vector(Region region, Shape shape, Value* vector, Sites sites, const unsigned* present,
                                       Probe probe) {
  region.for_each([&](Index row, Index column, Index) {
    sites.for_each(row, column, [&](Index component) {
      const Index position = ((row + sites.first_row) * shape.components + component) * shape.columns + column;
      Value value = {};
      if (shape.bit(present, row, component, column)) value = probe.value(position);
      vector[shape.at(row, component, column)] = value;
    });
  });
}
