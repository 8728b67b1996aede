// Copies and sums: all that is done to vectors without H.

// A stored vector, rows on their way to the host, or one vector of a block. A block keeps its
// vectors in chunks of 2^chunk_bits values, `chunk_stride` apart; the others are a single chunk.
struct View {
  Value* data;
  Index offset, row_stride, component_stride, chunk_bits, chunk_stride;

  __device__ Value& at(Index row, Index component, Index column) const {
    const Index index = offset + row * row_stride + component * component_stride + column;
    const Index chunk = index >> chunk_bits;
    return data[chunk * chunk_stride + (index - (chunk << chunk_bits))];
  }
};

// target ← source
extern "C" __global__ void copy_rows(Region region, Index components, View target, View source) {
  region.for_each([&](Index row, Index column, Index) {
    for (Index component = 0; component < components; ++component)
      target.at(row, component, column) = source.at(row, component, column);
  });
}

// Copies between `count` places of a vector and a list of their values.
extern "C" __global__ void copy_selected(Value* vector, const Index* places, Value* values, Index count,
                                         Index is_reading) {
  const Index at = Index(blockIdx.x) * THREADS + threadIdx.x;
  if (at >= count) return;
  if (is_reading) values[at] = vector[places[at]];
  else vector[places[at]] = values[at];
}

// Both halos of a periodic lattice of this `height` ← its other end. The region is the lower one, `depth` rows deep.
// A folded chain moves on by a column there, which is its `fold` of 1. It `wraps` if its two ends are joined.
extern "C" __global__ void wrap_rows(Region region, Shape shape, Value* vector, Index height, Index depth, Index fold,
                                     Index wraps) {
  auto value_at = [&](Index row, Index component, Index column) {
    const Index wrapped = column < 0 ? column + shape.columns : column < shape.columns ? column : 0;
    return wraps || wrapped == column ? vector[shape.at(row, component, wrapped)] : Value{};
  };
  region.for_each([&](Index row, Index column, Index) {
    for (Index component = 0; component < shape.components; ++component) {
      vector[shape.at(row, component, column)] = value_at(row + height, component, column - fold);
      vector[shape.at(row + depth + height, component, column)] = value_at(row + depth, component, column + fold);
    }
  });
}

// target ← factor · source, on some sites. With a factor of 0 the source is not read, so that even NaN is cleared.
extern "C" __global__ void scale_sites(Region region, Sites sites, View target, double factor, View source) {
  region.for_each([&](Index row, Index column, Index) {
    sites.for_each(row, column, [&](Index component) {
      Value value = {};
      if (factor != 0) value.add(factor, source.at(row, component, column));
      target.at(row, component, column) = value;
    });
  });
}

// Component k of the target ← member k of the source's sites. The rest of its `components` become zero.
extern "C" __global__ void pack_sites(Region region, Sites sites, Index components, View target, View source) {
  region.for_each([&](Index row, Index column, Index) {
    const int colour = sites.colour(row, column);
    for (Index k = 0; k < components; ++k) {
      const bool belongs = k < sites.count && sites.members[k].colour == colour;
      target.at(row, k, column) = belongs ? source.at(row, sites.members[k].component, column) : Value{};
    }
  });
}

// target ← target + (re + i im) · source
extern "C" __global__ void add_rows(Region region, Index components, View target, double re, double im, View source) {
  region.for_each([&](Index row, Index column, Index) {
    for (Index component = 0; component < components; ++component) {
      const Value added = source.at(row, component, column);
      Value sum = target.at(row, component, column);
      sum.add(re, added);
      sum.add_times_i(im, added);
      target.at(row, component, column) = sum;
    }
  });
}

extern "C" __global__ void dot_rows(Region region, Sites sites, View left, View right, double* partials) {
  double sum = 0;
  region.for_each([&](Index row, Index column, Index) {
    sites.for_each(row, column, [&](Index component) {
      sum += left.at(row, component, column).dot(right.at(row, component, column));
    });
  });
  add_partials(partials, region, sum, 0);
}

// Counts the set bits of a mask, for one member of the sites.
extern "C" __global__ void count_bits(Region region, Shape shape, const unsigned* mask, Sites sites, Index member,
                                      double* partials) {
  const Sites::Member counted = sites.members[member];
  Index count = 0;
  region.for_each([&](Index row, Index column, Index) {
    if (sites.colour(row, column) == counted.colour) count += shape.bit(mask, row, counted.component, column);
  });
  add_partials(partials, region, count, 0);
}

// A warp for each step, segment and copy adds up its `warps` pairs of partial sums, and leaves zeros behind.
// The totals go into the ledger, from entry `first` on.
extern "C" __global__ void collect_partials(double* partials, Index warps, double* ledger, Index first) {
  double* pairs = partials + 2 * warps * blockIdx.x;
  for (int which = 0; which < 2; ++which) {
    double sum = 0;
    for (Index warp = threadIdx.x; warp < warps; warp += WARP) {
      sum += pairs[2 * warp + which];
      pairs[2 * warp + which] = 0;
    }
    sum = warp_sum(sum);
    if (threadIdx.x == 0) ledger[first + 2 * Index(blockIdx.x) + which] = sum;
  }
}

// totals += each of `count` matrices of `size` numbers, in order.
extern "C" __global__ void add_products(const Real* products, Index count, Index size, double* totals) {
  const Index at = Index(blockIdx.x) * THREADS + threadIdx.x;
  if (at >= size) return;
  double sum = totals[at];
  for (Index matrix = 0; matrix < count; ++matrix) sum += products[matrix * size + at];
  totals[at] = sum;
}

extern "C" __global__ void times_minus_i(Value* values, Index size) {
  const Index at = Index(blockIdx.x) * THREADS + threadIdx.x;
  if (at >= size) return;
  Value turned = {};
  turned.add_times_i(-1, values[at]);
  values[at] = turned;
}
