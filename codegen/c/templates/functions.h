/* The functions that a model's routines call. They are written on `real`, so they serve one run or several. */

/* Returns the nearest position that lies within a dimension. */
INLINE ptrdiff_t within(ptrdiff_t i, ptrdiff_t size) { return i < 0 ? 0 : i < size ? i : size - 1; }

/* 0/0 is 0, and so is 0 times 1/0. */
INLINE real over(real top, real bottom) { return SELECT(top == 0, ZERO, top / bottom); }
INLINE real times_safe(real risky, real safe) { return SELECT(safe == 0, ZERO, risky * safe); }
INLINE real times_either(real a, real b) { return SELECT((a == 0) | (b == 0), ZERO, a * b); }
INLINE real square(real x) { return x * x; }

/* The model's functions. All pass NaN on, so that a fault cannot hide in a condition or a max. */
#define COMPARISON(name, op) \
  INLINE real fn_##name(real a, real b) { return SELECT((a != a) | (b != b), a + b, SELECT(a op b, ONE, ZERO)); }
COMPARISON(below, <)
COMPARISON(at_most, <=)
COMPARISON(above, >)
COMPARISON(at_least, >=)
COMPARISON(equal, ==)
COMPARISON(unequal, !=)
INLINE real fn_if(real test, real yes, real no) { return SELECT(test != test, test, blend(test, yes, no)); }
INLINE real fn_not(real a) { return fn_equal(a, ZERO); }
INLINE real fn_and(real a, real b) { return fn_if(a, fn_unequal(b, ZERO), ZERO); }
INLINE real fn_or(real a, real b) { return fn_if(a, ONE, fn_unequal(b, ZERO)); }
INLINE real fn_min(real a, real b) { return SELECT(a != a, a, lesser(a, b)); }
INLINE real fn_max(real a, real b) { return SELECT(a != a, a, greater(a, b)); }
INLINE real fn_finite(real x) { return SELECT(fn_abs(x) == INFINITY, ZERO, x); }
/* A sum of products caps its factors, so that 0 times 1/0 is 0, and uncaps its total. */
INLINE real fn_cap(real x) { return greater(splat(-CAP), lesser(splat(CAP), x)); }
INLINE real fn_uncap(real x) {
  if (LIKELY_NONE_ABOVE(fn_abs(x), splat(CAPPED))) return x;
  return SELECT(fn_abs(x) > CAPPED, x * INFINITY, x);
}
INLINE real fn_mod(real a, real b) { return a - b * fn_floor(a / b); }

/* Returns the spectral radius of an n by n matrix, as the limit of |A^k|^(1/k) under repeated squaring. */
INLINE real spectral_radius(const real *matrix, ptrdiff_t n) {
  real *power = malloc(2 * n * n * sizeof(real)), logarithm = ZERO;
  if (!power) return splat(NAN);
  real *scaled = power + n * n;
  memcpy(power, matrix, n * n * sizeof(real));
  for (double weight = 1; weight > 1e-16; weight /= 2) {
    real norm = ZERO;
    for (ptrdiff_t i = 0; i < n * n; i++) norm += fn_abs(power[i]);
    logarithm += weight * fn_log(norm);
    for (ptrdiff_t i = 0; i < n * n; i++) scaled[i] = over(power[i], norm), power[i] = ZERO;
    for (ptrdiff_t i = 0; i < n; i++)
      for (ptrdiff_t k = 0; k < n; k++)
        for (ptrdiff_t j = 0; j < n; j++) power[i * n + j] += scaled[i * n + k] * scaled[k * n + j];
  }
  free(power);
  return fn_exp(logarithm);
}
