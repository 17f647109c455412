/* The parts of the stepper that need vector types or pragmas, which Cython cannot write. */

/* x^(-1/10) within 7%, by scaling the exponent's bits: enough to choose a step, and far cheaper than pow. */
INLINE real inverse_tenth_root(real x) {
  bits exponent = to_bits(x) - to_bits(ONE);
  return from_bits(to_bits(ONE) - (exponent >> 3) + (exponent >> 5) - (exponent >> 7));
}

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

/* Takes the next block of runs from a counter that all threads share. */
INLINE Py_ssize_t claim(int64_t *next_run) { return __atomic_fetch_add(next_run, LANES, __ATOMIC_RELAXED); }

typedef double several __attribute__((vector_size(64), aligned(8)));

/* Writes a step's polynomial at the output times from `next` that are before `until`, and returns the first
   that is not. It writes eight at a time: those too many are overwritten by later steps. `times` is padded. */
INLINE Py_ssize_t paint(double *row, const double *times, Py_ssize_t next, Py_ssize_t count, double start,
                        double per_step, double until, double c0, double c1, double c2, double c3, double c4) {
  for (;;) {
    several now = *(const several *)(times + next), x = (now - start) * per_step;
    several values = c0 + x * (c1 + x * (c2 + x * (c3 + x * c4)));
    int passed = 0;
#if LANES == 8 && defined(__AVX512F__)
    __mmask8 wanted = _mm512_cmp_pd_mask(now, splat(until), _CMP_LT_OQ);
    _mm512_mask_storeu_pd(row + next, wanted, values);
    passed = __builtin_popcount(wanted);
#else
    for (int k = 0; k < 8; k++) passed += times[next + k] < until;
    if (next + 8 <= count) *(several *)(row + next) = values;
    else for (int k = 0; k < passed; k++) row[next + k] = values[k];
#endif
    next += passed;
    if (passed < 8) return next;
  }
}
