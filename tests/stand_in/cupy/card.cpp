// The stand-in's card, which is compiled once for all kernels.
//
// Threads are fibres. A warp's lanes take turns at each shuffle, and a block's warps at each barrier, so one warp runs
// as far ahead of the next as the kernel allows. Blocks run one after another in a scrambled order, so one that reads
// what another overwrites gives wrong numbers.

#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include "card.hpp"

Dimensions gridDim, blockIdx, threadIdx;

double stand_in_cospi(double x) { return cos(M_PI * remainder(x, 2)); }
double stand_in_sinpi(double x) { return sin(M_PI * remainder(x, 2)); }

double normcdfinv(double probability) {
  if (probability > 0.5) return -normcdfinv(1 - probability);
  double low = -40, high = 0;
  for (int halving = 0; halving < 64; ++halving) {
    const double middle = (low + high) / 2;
    (erfc(-middle / sqrt(2)) / 2 < probability ? low : high) = middle;
  }
  return high;
}

namespace stand_in {

// ---- A block

// The compiler's own jumps keep three words and call nothing, which makes a shuffle quicker.
#ifdef __x86_64__
using Place = void* [5];
#define MARK __builtin_setjmp
static void __attribute__((noinline, noreturn)) jump(Place place) { __builtin_longjmp(place, 1); }
#else
using Place = jmp_buf;
#define MARK _setjmp
static void __attribute__((noreturn)) jump(Place place) { _longjmp(place, 1); }
#endif

static Place launcher, fibres[MOST_THREADS];
static void (*thread_body)();
int turns[LANES];
static int at_barrier;  // how many threads

// On to the next lane. After the last, back to the first if it is waiting at a shuffle, and else to the launcher.
void __attribute__((noinline)) hand_over(bool is_waiting) {
  const int lane = threadIdx.x % LANES;
  if (MARK(fibres[threadIdx.x])) return;
  if (lane + 1 < LANES) jump(fibres[++threadIdx.x]);
  threadIdx.x -= lane;
  jump(is_waiting ? fibres[threadIdx.x] : launcher);
}

void wait_at_barrier() { ++at_barrier, hand_over(false); }

static void fibre(int thread) {
  if (!MARK(fibres[thread])) jump(launcher);
  for (;;) thread_body(), hand_over(false);
}

static void __attribute__((noinline)) start_fibre(int thread) {
  static char stacks[MOST_THREADS][(1 << 18) + 320];  // not a power of two, so that they spread over the caches
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stacks[thread];
  context.uc_stack.ss_size = sizeof stacks[thread];
  makecontext(&context, (void (*)())fibre, 1, thread);
  if (!MARK(launcher)) setcontext(&context);
}

// Up to its next barrier, or to its end.
static void __attribute__((noinline)) run_warp(int warp) {
  threadIdx.x = LANES * warp;
  memset(turns, 0, sizeof turns);
  if (!MARK(launcher)) jump(fibres[threadIdx.x]);
  for (int turn : turns)
    if (turn != turns[0]) abort();  // on a card, lanes that miss a shuffle leave the others hanging
}

static void run_block(int threads) {
  static int started = 0;
  while (started < threads / LANES * LANES) start_fibre(started++);
  do {
    at_barrier = 0;
    for (int warp = 0; warp < threads / LANES; ++warp) run_warp(warp);
    if (at_barrier && at_barrier != threads) abort();  // and so do threads that miss a barrier
  } while (at_barrier);
  for (threadIdx.x = threads / LANES * LANES; threadIdx.x < threads; ++threadIdx.x) thread_body();
}

void run_grid(const long* shape, void (*body)()) {
  thread_body = body;
  gridDim = {unsigned(shape[0]), unsigned(shape[1]), unsigned(shape[2])};
  const long blocks = shape[0] * shape[1] * shape[2], prime = 1000000007;
  for (long turn = 0; turn < blocks; ++turn) {
    const long block = (turn + 1) * prime % blocks;
    const long line = block / shape[0];
    blockIdx = {unsigned(block % shape[0]), unsigned(line % shape[1]), unsigned(line / shape[1])};
    run_block(shape[3]);
  }
}

// ---- Copies that run ahead. Until one is awaited its target holds NaN.

struct Copy {
  void* to;
  alignas(16) char bytes[16];
  int size, group;
};
constexpr unsigned MOST_COPIES = 128;
static struct {
  Copy copies[MOST_COPIES];
  unsigned head, tail;
  int group;
} under_way[MOST_THREADS];

void start_copy(void* shared, const void* global, int size) {
  auto& queue = under_way[threadIdx.x];
  if (size_t(global) % size || size_t(shared) % size || queue.tail - queue.head == MOST_COPIES) abort();
  Copy& copy = queue.copies[queue.tail++ % MOST_COPIES];
  copy.to = shared, copy.size = size, copy.group = queue.group;
  memcpy(copy.bytes, global, size);
  memset(shared, 0xff, size);
}

void end_group() { ++under_way[threadIdx.x].group; }

void finish_copies(int groups_left) {
  auto& queue = under_way[threadIdx.x];
  for (; queue.head != queue.tail; ++queue.head) {
    const Copy& copy = queue.copies[queue.head % MOST_COPIES];
    if (copy.group >= queue.group - groups_left) break;
    memcpy(copy.to, copy.bytes, copy.size);
  }
}

}  // namespace stand_in
