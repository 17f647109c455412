/* The choice of step size, for every adaptive stepper. It is the standard controller for an error of fifth order:
   Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.4. */
#define STEP_SAFETY 0.87 /* the share that is taken of the step which would just meet the tolerance */
#define MOST_GROWTH 10.0 /* of one step over the last, unless the last was rejected */
#define MOST_SHRINKING 0.2

/* Returns x^(-1/10) within 7%, by scaling the exponent's bits: enough to choose a step, and far cheaper than pow. */
INLINE real inverse_tenth_root(real x) {
  bits exponent = to_bits(x) - to_bits(ONE);
  return from_bits(to_bits(ONE) - (exponent >> 3) + (exponent >> 5) - (exponent >> 7));
}

/* Returns 1 / x within 6%, in the same way: enough to weigh an error. */
INLINE real inverse(real x) { return from_bits(0x7FDE623822FC16E6 - to_bits(x)); }

/* Returns the step to try after one of size h, whose errors had this mean square in units of the tolerance.
   A step that a stop cut short says little about the next, so `kept` is then the step that was planned, and else 0.
   The limits do not wait for the error, which is the last thing known. An error of NaN gives the shortest step. */
INLINE real next_step(real error, real h, real kept, real most_growth, real longest_step, double tiny) {
  real shortest = greater(greater(MOST_SHRINKING * h, kept), splat(0.5 * tiny));
  real longest = greater(lesser(most_growth * h, longest_step), shortest);
  real wanted = inverse_tenth_root(lesser(error, splat(1e300))) * (STEP_SAFETY * h);
  return greater(lesser(wanted, longest), shortest);
}
