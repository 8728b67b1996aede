// Loads into shared memory that run ahead. The compiler would move plain ones to just before their use.

#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 800
template <class Unit> __device__ __forceinline__ void copy_later(Unit* shared, const Unit* global) {
  const unsigned to = __cvta_generic_to_shared(shared);
  // Through the L1 cache, since two loads may share a sector.
  asm volatile("cp.async.ca.shared.global [%0], [%1], %2;" ::"r"(to), "l"(global), "n"(int(sizeof(Unit))) : "memory");
}
__device__ __forceinline__ void commit_copies() { asm volatile("cp.async.commit_group;" ::: "memory"); }
template <int LEFT> __device__ __forceinline__ void await_copies() {
  asm volatile("cp.async.wait_group %0;" ::"n"(LEFT) : "memory");
}
#elif defined(__CUDA_ARCH__)
template <class Unit> __device__ __forceinline__ void copy_later(Unit* shared, const Unit* global) { *shared = *global; }
__device__ __forceinline__ void commit_copies() {}
template <int LEFT> __device__ __forceinline__ void await_copies() {}
#endif
