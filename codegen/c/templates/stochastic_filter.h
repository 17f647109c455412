/* What the particle filter's threads share, and its memory of densities. It follows density.h. */
#ifdef _WIN32
__declspec(dllimport) int __stdcall SwitchToThread(void);
#define yield_thread SwitchToThread
#else
#include <sched.h>
#define yield_thread sched_yield
#endif

INLINE int64_t take_number(int64_t *counter) { return __atomic_fetch_add(counter, 1, __ATOMIC_ACQ_REL); }
INLINE int64_t read_shared(int64_t *place) { return __atomic_load_n(place, __ATOMIC_ACQUIRE); }
INLINE void write_shared(int64_t *place, int64_t value) { __atomic_store_n(place, value, __ATOMIC_RELEASE); }

/* Counts of people take few distinct values, so most particles ask for a density that is already known. */
#define MEMO_BITS 10
typedef struct { int64_t key; double args[3], density; } Memo;

INLINE double memoised_density(Memo *memos, int64_t cell, int family, double low, double high, const double *args) {
  uint64_t hash = cell * 0x9E3779B97F4A7C15u;
  for (int k = 0; k < 3; k++) hash += (uint64_t)(to_bits(args[k]) ^ to_bits(args[k]) >> 32) * (0xD6E8FEB86659FD93u + 0x2545F4914F6CDD1Eu * k);
  Memo *memo = memos + (hash >> (64 - MEMO_BITS));
  if (memo->key != cell + 1 || memo->args[0] != args[0] || memo->args[1] != args[1] || memo->args[2] != args[2]) {
    double unused[3];
    *memo = (Memo){cell + 1, {args[0], args[1], args[2]}, observation_density(family, low, high, args, unused)};
  }
  return memo->density;
}
