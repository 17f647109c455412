/* `real` is one double, or with LANES > 1 a vector that holds the same quantity of several runs.
   Generated code uses only arithmetic and these functions on it, so one text serves both. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

#if LANES == 1
typedef double real;
typedef int64_t bits;
#define SELECT(test, yes, no) ((test) ? (yes) : (no))
INLINE double lane(real x, ptrdiff_t l) { return x; }
#else
typedef double real __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t bits __attribute__((vector_size(8 * LANES), aligned(8)));
#define SELECT(test, yes, no) ((real)(((bits)(test) & (bits)(yes)) | (~(bits)(test) & (bits)(no))))
INLINE double lane(real x, ptrdiff_t l) { return x[l]; }
#endif
typedef real *__restrict reals;

#define EACH_LANE for (int l = 0; l < LANES; l++)
#define AT(x, l) ((double *)&(x))[l]
INLINE real splat(double x) { return x - (real){0}; }
INLINE void set_lane(real *x, ptrdiff_t l, double value) { AT(*x, l) = value; }
INLINE bits to_bits(real x) { bits b; memcpy(&b, &x, sizeof b); return b; }
INLINE real from_bits(bits b) { real x; memcpy(&x, &b, sizeof x); return x; }
INLINE real fn_abs(real x) { return from_bits(to_bits(x) & INT64_MAX); }
#define ZERO splat(0.0)
#define ONE splat(1.0)

/* The solver's own tests, which are false on NaN: `a < b ? yes : no` and `test ? yes : no`, lane by lane. */
INLINE real when_below(real a, real b, real yes, real no) { return SELECT(a < b, yes, no); }
INLINE real blend(real test, real yes, real no) { return SELECT(test != 0, yes, no); }
/* ANY says whether a comparison holds in any lane. It takes it both as C's operator and as x86's code for it.
   These call the compiler's built-in functions, as reading immintrin.h takes as long as compiling a small model. */
#if LANES == 8 && defined(__AVX512F__)
#define MASK(a, code, b) __builtin_ia32_cmppd512_mask(a, b, code, -1, 4)
#define ANY(a, op, code, b) (MASK(a, code, b) != 0)
#ifdef __clang__
INLINE real lesser(real a, real b) { return __builtin_ia32_minpd512(a, b, 4); }
INLINE real greater(real a, real b) { return __builtin_ia32_maxpd512(a, b, 4); }
#else
INLINE real lesser(real a, real b) { return __builtin_ia32_minpd512_mask(a, b, a, -1, 4); }
INLINE real greater(real a, real b) { return __builtin_ia32_maxpd512_mask(a, b, a, -1, 4); }
#endif
#elif LANES == 4 && defined(__AVX__)
#define ANY(a, op, code, b) __builtin_ia32_movmskpd256(__builtin_ia32_cmppd256(a, b, code))
INLINE real lesser(real a, real b) { return __builtin_ia32_minpd256(a, b); }
INLINE real greater(real a, real b) { return __builtin_ia32_maxpd256(a, b); }
#else
INLINE int any_set(bits tests) { int any = 0; EACH_LANE any |= ((int64_t *)&tests)[l] != 0; return any; }
#define ANY(a, op, code, b) any_set((bits)(a op b))
INLINE real lesser(real a, real b) { return SELECT(a < b, a, b); }
INLINE real greater(real a, real b) { return SELECT(a > b, a, b); }
#endif
INLINE int any_of(real x) { return ANY(x, !=, 4, ZERO); }
INLINE int all_of(real x) { return !ANY(x, ==, 0, ZERO); }
/* On vectors, a branch that is never taken is cheaper than the selection that it spares. */
#define LIKELY_NONE_ABOVE(x, limit) (LANES > 1 && __builtin_expect(!ANY(x, >, 30, limit), 1))

/* The C library's functions, one lane at a time. */
#define LANEWISE(name) INLINE real fn_##name(real x) { EACH_LANE AT(x, l) = name(AT(x, l)); return x; }
LANEWISE(log)
LANEWISE(log10)
LANEWISE(sqrt)
LANEWISE(sin)
LANEWISE(cos)
LANEWISE(tan)
LANEWISE(tanh)
LANEWISE(floor)
LANEWISE(ceil)
INLINE real fn_pow(real a, real b) { EACH_LANE AT(a, l) = pow(AT(a, l), AT(b, l)); return a; }

#if LANES == 1
LANEWISE(exp)
#else
/* Returns exp(x) as 2^n exp(r), with |r| <= log(2) / 2, where the series to r^13 is exact to rounding. */
INLINE real fn_exp(real x) {
  const double rounder = 0x1.8p52, log2_of_e = 0x1.71547652b82fep0;
  x = greater(splat(-746.0), lesser(splat(710.0), x));
  real shifted = x * log2_of_e + rounder, n = shifted - rounder;
  real r = x - n * 0x1.62e42feep-1 - n * 0x1.a39ef35793c76p-33, r2 = r * r, even = ZERO, odd = ZERO;
  double factorial = 6227020800.0;
  for (int k = 13; k > 0; factorial /= k * (k > 1 ? k - 1 : 1), k -= 2) {
    odd = odd * r2 + 1 / factorial;
    even = even * r2 + k / factorial;
  }
  bits whole = to_bits(shifted) - to_bits(splat(rounder)), half = whole >> 1; /* halves, as 2^n may overflow */
  return (even + r * odd) * from_bits((half + 1023) << 52) * from_bits((whole - half + 1023) << 52);
}
#endif
