// Lets CUDA source compile, unchanged, for the CPU. card.cpp runs it.
// This goes ahead of every kernel, so it does without <math.h>, which takes longer to compile than most of them.

#include <utility>

#define __device__
#define __global__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __grid_constant__
#define __shared__ static

struct Dimensions {
  unsigned x, y, z;
};
extern Dimensions gridDim, blockIdx, threadIdx;

template <class Number> static Number min(Number a, Number b) { return b < a ? b : a; }
template <class Number> static Number max(Number a, Number b) { return a < b ? b : a; }

extern "C" {
double floor(double) noexcept, fmax(double, double) noexcept, fmin(double, double) noexcept, sqrt(double) noexcept;
}
double normcdfinv(double), stand_in_cospi(double), stand_in_sinpi(double);
#define cospi stand_in_cospi
#define sinpi stand_in_sinpi

namespace stand_in {

constexpr int LANES = 32, MOST_THREADS = 256;
extern int turns[LANES];

void hand_over(bool is_waiting);
void wait_at_barrier();
void run_grid(const long* shape, void (*body)());
void start_copy(void* shared, const void* global, int size);
void end_group();
void finish_copies(int groups_left);

template <class Number> static inline Number shuffle(Number mine, int other) {
  static Number offered[2][LANES];
  const int lane = threadIdx.x % LANES, side = turns[lane]++ & 1;
  offered[side][lane] = mine;
  hand_over(true);
  return 0 <= other && other < LANES ? offered[side][other] : mine;
}

static void** arguments;

template <class... Parameters, std::size_t... I>
static void call(void (*kernel)(Parameters...), std::index_sequence<I...>) {
  kernel(*static_cast<Parameters*>(arguments[I])...);
}

// Returns the number, from 1, of an argument whose size is not that of its parameter, and else 0.
template <auto KERNEL, class... Parameters>
static int launch(void (*)(Parameters...), const long* shape, long count, void** given, const long* sizes) {
  const long wanted[] = {sizeof(Parameters)...};
  for (long i = 0; i < max<long>(count, sizeof...(Parameters)); ++i)
    if (i >= min<long>(count, sizeof...(Parameters)) || sizes[i] != wanted[i]) return i + 1;
  arguments = given;
  run_grid(shape, [] { call(KERNEL, std::index_sequence_for<Parameters...>()); });
  return 0;
}

}  // namespace stand_in

static inline void __syncthreads() { stand_in::wait_at_barrier(); }
static inline void atomicAdd(double* sum, double term) { *sum += term; }

template <class Number> static inline Number __shfl_up_sync(unsigned, Number mine, int by) {
  return stand_in::shuffle(mine, int(threadIdx.x % 32) - by);
}
template <class Number> static inline Number __shfl_down_sync(unsigned, Number mine, int by) {
  return stand_in::shuffle(mine, int(threadIdx.x % 32) + by);
}
template <class Number> static inline Number __shfl_xor_sync(unsigned, Number mine, int bits) {
  return stand_in::shuffle(mine, int(threadIdx.x % 32) ^ bits);
}

template <class Unit> static inline void copy_later(Unit* shared, const Unit* global) {
  stand_in::start_copy(shared, global, sizeof(Unit));
}
static inline void commit_copies() { stand_in::end_group(); }
template <int LEFT> static inline void await_copies() { stand_in::finish_copies(LEFT); }

// `numbers` has the grid's three sizes, the block's, the count of arguments, and the size of each.
#define LAUNCHER(kernel)                                                              \
  extern "C" int launch_##kernel(const long* numbers, void** given) {                 \
    return stand_in::launch<kernel>(kernel, numbers, numbers[4], given, numbers + 5); \
  }
