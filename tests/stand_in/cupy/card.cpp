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

// ---- Fibres. `pass` notes where one has got to, and goes on with another from where that was.

using Stack = char[(1 << 18) + 320];  // not a power of two, so that they spread over the caches

#ifdef __x86_64__

// longjmp is a call that never returns, after which the processor mispredicts each return. This is a plain jump.
struct Place {
  void *frame, *stack, *code;
};

static inline void pass(Place* from, Place* to) {
  asm volatile(
      "lea 1f(%%rip), %%rax; mov %%rbp, (%0); mov %%rsp, 8(%0); mov %%rax, 16(%0);"
      "mov (%1), %%rbp; mov 8(%1), %%rsp; jmp *16(%1); 1:"
      : "+D"(from), "+S"(to)
      :
      : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0", "xmm1", "xmm2",
        "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15",
        "cc", "memory");
}

static void make_fibre(Place* place, Stack& stack, void (*body)()) {
  *place = {nullptr, stack + sizeof stack - sizeof(void*), (void*)body};  // as if a call had pushed its address
}

#else

struct Place {
  jmp_buf registers;
};

static void pass(Place* from, Place* to) {
  if (!_setjmp(from->registers)) _longjmp(to->registers, 1);
}

static void make_fibre(Place* place, Stack& stack, void (*body)()) {
  static Place maker, *new_place;
  static void (*new_body)();
  new_place = place, new_body = body;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stack;
  context.uc_stack.ss_size = sizeof stack;
  makecontext(&context, [] { void (*own_body)() = new_body; pass(new_place, &maker), own_body(); }, 0);
  if (!_setjmp(maker.registers)) setcontext(&context);
}

#endif

// ---- A block

static Place launcher, fibres[MOST_THREADS];
alignas(16) static Stack stacks[MOST_THREADS];

// Fibres share these. They are not static, or the compiler would conclude that a `pass` neither reads nor writes them.
void (*thread_body)();
int turns[LANES];
int at_barrier;  // how many threads

// On to the next lane. After the last, back to the first if it is waiting at a shuffle, and else to the launcher.
void __attribute__((noinline)) hand_over(bool is_waiting) {
  Place* mine = &fibres[threadIdx.x];
  const bool is_last = threadIdx.x % LANES == LANES - 1;
  threadIdx.x += is_last ? 1 - LANES : 1;
  pass(mine, is_last && !is_waiting ? &launcher : &fibres[threadIdx.x]);
}

void wait_at_barrier() { ++at_barrier, hand_over(false); }

static void fibre() {
  for (;;) thread_body(), hand_over(false);
}

// Up to its next barrier, or to its end.
static void __attribute__((noinline)) run_warp(int warp) {
  threadIdx.x = LANES * warp;
  memset(turns, 0, sizeof turns);
  pass(&launcher, &fibres[threadIdx.x]);
  for (int turn : turns)
    if (turn != turns[0]) abort();  // on a card, lanes that miss a shuffle leave the others hanging
}

static void run_block(int threads) {
  static int started = 0;
  for (; started < threads / LANES * LANES; ++started) make_fibre(&fibres[started], stacks[started], fibre);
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
