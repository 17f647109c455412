/* The parts of the stepper that need vector types or pragmas, which Cython cannot write. */

/* x^(-1/10) within 7%, by scaling the exponent's bits: enough to choose a step, and far cheaper than pow. */
INLINE real inverse_tenth_root(real x) {
  bits exponent = to_bits(x) - to_bits(ONE);
  return from_bits(to_bits(ONE) - (exponent >> 3) + (exponent >> 5) - (exponent >> 7));
}

/* 1 / x within 6%, in the same way: enough to weigh an error. */
INLINE real inverse(real x) { return from_bits(0x7FDE623822FC16E6 - to_bits(x)); }

#if LANES == 1 && STATES > 32
#define SIMD(clause) _Pragma(#clause)
#else
#define SIMD(clause)
#endif

INLINE real sum_of(const real *x, Py_ssize_t first, Py_ssize_t last) {
  real total = ZERO;
  SIMD(omp simd reduction(+ : total))
  for (Py_ssize_t i = first; i < last; i++) total += x[i];
  return total;
}

INLINE real least_of(const real *x, Py_ssize_t first, Py_ssize_t last) {
  real least = ZERO;
  SIMD(omp simd reduction(min : least))
  for (Py_ssize_t i = first; i < last; i++) least = lesser(x[i], least);
  return least;
}

#include <sys/mman.h>
/* Zeroed memory. On large pages, sweeps over a large state are quicker. */
static char *allocate(size_t size) {
  char *memory = calloc(size, 1);
#ifdef MADV_HUGEPAGE
  if (memory && size > 1 << 22) madvise(memory + (-(uintptr_t)memory & 4095), size - 4096, MADV_HUGEPAGE);
#endif
  return memory;
}

/* Takes the next block of runs from a counter that all threads share. */
INLINE Py_ssize_t claim(int64_t *next_run) { return __atomic_fetch_add(next_run, LANES, __ATOMIC_RELAXED); }

/* The CPU's own vector, whatever LANES is: a wider one would be passed through memory. */
#if defined(__AVX512F__)
#include <immintrin.h>
#define WIDTH 8
#define COUNT_BELOW(x, limit) __builtin_popcount(_mm512_cmp_pd_mask(x, _mm512_set1_pd(limit), _CMP_LT_OQ))
#elif defined(__AVX__)
#define WIDTH 4
#define COUNT_BELOW(x, limit) __builtin_popcount(__builtin_ia32_movmskpd256((several)(x < limit)))
#else
#define WIDTH 2
#define COUNT_BELOW(x, limit) ((x[0] < limit) + (x[1] < limit))
#endif
typedef double several __attribute__((vector_size(8 * WIDTH), aligned(8)));

/* Writes lane l of a step's polynomial at the output times from `next` that are before `until`, and returns
   the first that is not. It writes whole vectors: later steps overwrite the excess. `times` is padded. */
INLINE Py_ssize_t paint(double *row, const double *times, Py_ssize_t next, Py_ssize_t count, Py_ssize_t l,
                        const real *start, const real *per_step, const real *until, const real *y,
                        real *const *poly, Py_ssize_t i) {
  const double t0 = AT(*start, l), scale = AT(*per_step, l), end = AT(*until, l), c0 = AT(y[i], l);
  const double c1 = AT(poly[0][i], l), c2 = AT(poly[1][i], l), c3 = AT(poly[2][i], l), c4 = AT(poly[3][i], l);
  for (;; next += WIDTH) {
    several now = *(const several *)(times + next), x = (now - t0) * scale;
    several values = (c0 + x * c1) + (x * x) * ((c2 + x * c3) + (x * x) * c4);
    int passed = COUNT_BELOW(now, end);
    if (next + WIDTH <= count) *(several *)(row + next) = values;
    else for (int k = 0; k < WIDTH; k++) if (k < passed) row[next + k] = values[k];
    if (passed < WIDTH) return next + passed;
  }
}
