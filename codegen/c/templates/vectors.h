/* The stepper's helpers that use this machine's vectors, atomics or pages. */

/* Returns the first lane that is not 0. */
#if LANES == 8 && defined(__AVX512F__)
INLINE ptrdiff_t first_lane(real x) { return __builtin_ctz(MASK(x, 4, ZERO)); }
#elif LANES == 4 && defined(__AVX__)
INLINE ptrdiff_t first_lane(real x) { return __builtin_ctz(ANY(x, !=, 4, ZERO)); }
#else
INLINE ptrdiff_t first_lane(real x) { ptrdiff_t l = 0; while (l < LANES - 1 && lane(x, l) == 0) l++; return l; }
#endif

#if LANES == 1 && STATES > 32
#define SIMD(clause) _Pragma(#clause)
#else
#define SIMD(clause)
#endif

INLINE real sum_of(const real *x, ptrdiff_t first, ptrdiff_t last) {
  real total = ZERO;
  SIMD(omp simd reduction(+ : total))
  for (ptrdiff_t i = first; i < last; i++) total += x[i];
  return total;
}

INLINE real least_of(const real *x, ptrdiff_t first, ptrdiff_t last) {
  real least = ZERO;
  SIMD(omp simd reduction(min : least))
  for (ptrdiff_t i = first; i < last; i++) least = lesser(x[i], least);
  return least;
}

/* Returns 1 if a >= b and else 0, by way of a vector mask, which no compiler turns into a branch. */
typedef double pair __attribute__((vector_size(16)));
typedef int64_t pair_mask __attribute__((vector_size(16)));
INLINE double at_least(double a, double b) {
  return ((pair)((pair_mask)((pair){a, a} >= (pair){b, b}) & (pair_mask)(pair){1, 1}))[0];
}

#ifdef __linux__
#include <sys/mman.h>
#endif
/* Returns zeroed memory. On large pages, sweeps over a large state are quicker. */
static char *allocate(size_t size) {
  char *memory = calloc(size, 1);
#ifdef MADV_HUGEPAGE
  if (memory && size > 1 << 22) madvise(memory + (-(uintptr_t)memory & 4095), size - 4096, MADV_HUGEPAGE);
#endif
  return memory;
}

/* Takes the next block of runs from a counter that all threads share. */
INLINE ptrdiff_t claim(int64_t *next_run) { return __atomic_fetch_add(next_run, LANES, __ATOMIC_RELAXED); }

/* A vector along time, whatever LANES is. A step covers few outputs, so a wider one would be mostly waste. */
#ifdef __AVX__
#define WIDTH 4
#define COUNT_BELOW(x, limit) __builtin_popcount(__builtin_ia32_movmskpd256((several)(x < limit)))
#else
#define WIDTH 2
#define COUNT_BELOW(x, limit) ((x[0] < limit) + (x[1] < limit))
#endif
typedef double several __attribute__((vector_size(8 * WIDTH), aligned(8)));

/* Writes a step's polynomial for state i into a row for each run, at the output times from `from` that are before
   `until`, and leaves in `to` the first that is not. It writes whole vectors: later steps overwrite the excess.
   `times` is padded. Inlined for several lanes, it would crowd the step out of the registers. */
#if LANES > 1
__attribute__((noinline))
#endif
static void write_outputs(double *row, ptrdiff_t runs, const double *times, ptrdiff_t count, const ptrdiff_t *from,
                          ptrdiff_t *to, real start, real per_step, real until, const real *y, real *const *poly,
                          ptrdiff_t i) {
  const real c[] = {y[i], poly[0][i], poly[1][i], poly[2][i], poly[3][i]};
#pragma GCC unroll 1
  for (ptrdiff_t l = 0; l < LANES && l < runs; l++, row += count) {
    const double c0 = AT(c[0], l), c1 = AT(c[1], l), c2 = AT(c[2], l), c3 = AT(c[3], l), c4 = AT(c[4], l);
    const double t0 = AT(start, l), scale = AT(per_step, l), end = AT(until, l);
    ptrdiff_t next = from[l], passed;
    __builtin_prefetch(row + next + 32, 1); /* results are cold, and stores that wait for them stall the step */
    for (;; next += WIDTH) {
      several now = *(const several *)(times + next), x = (now - t0) * scale;
      several values = (c0 + x * c1) + (x * x) * ((c2 + x * c3) + (x * x) * c4);
      passed = COUNT_BELOW(now, end);
      if (__builtin_expect(next + WIDTH <= count, 1)) *(several *)(row + next) = values;
      else for (int k = 0; k < WIDTH - 1; k++) if (k < passed) row[next + k] = values[k];
      if (passed < WIDTH) break;
    }
    to[l] = next + passed;
  }
}
