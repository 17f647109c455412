/* The log densities of `observe` lines, on the `real` of lanes.h. inference/density/families.py has the same in NumPy.
   Each leaves out the part that depends on the value alone, and writes its derivative in each argument.
   Arguments that are not valid give NaN or -INFINITY. */

enum { POISSON, NEGBIN, BINOMIAL, BETABINOMIAL, NORMAL, LOGNORMAL, MULTINOMIAL, DIRICHLETMULTINOMIAL };
#define ROUNDING 1e-6 /* a mean or a chance that strays no further past its bound is at the bound */

INLINE real checked_mean(real x) { return SELECT(x >= -ROUNDING, greater(x, ZERO), splat(NAN)); }
INLINE real checked_chance(real p) { return SELECT(p <= 1 + ROUNDING, lesser(ONE, checked_mean(p)), splat(NAN)); }
INLINE real checked_k(real k) { return SELECT(k > 0, lesser(k, splat(1e15)), splat(NAN)); }

/* Returns log(1 + x), with the rounding of the sum undone. */
INLINE real log_one_plus(real x) {
  real sum = 1 + x;
  return fn_log(sum) + over(x - (sum - 1), sum);
}

/* Returns what Stirling's series adds to lgamma(x), and gives what it adds to digamma(x), given 1 / x. */
INLINE real stirling(real r, real *derivative) {
  real s = r * r;
  *derivative = -0.5 * r - s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s * (1.0 / 132)))));
  return r * (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * (1.0 / 1680 - s * (1.0 / 1188)))));
}

/* Returns lgamma(a + count) - lgamma(a). Gives digamma(a + count) - digamma(a) and, if asked for, digamma(a + count). */
INLINE real log_rising(real a, real count, real *difference, real *digamma) {
  real top = ONE, bottom = ONE, top_change = ZERO, bottom_change = ZERO, late, early;
  for (int j = 0; j < 6; j++, a += 1) { /* up to where the series is exact to 1e-11 */
    top_change = top_change * (a + count) + top, top *= a + count;
    bottom_change = bottom_change * a + bottom, bottom *= a;
  }
  real per_a = 1 / a, growth = log_one_plus(count * per_a), log_a = fn_log(a);
  real series = stirling(1 / (a + count), &late) - stirling(per_a, &early);
  if (digamma) *digamma = log_a + growth + late - top_change / top;
  *difference = SELECT(count == 0, ZERO, growth + late - early - top_change / top + bottom_change / bottom);
  return SELECT(count == 0, 0 * a, (a + count - 0.5) * growth + count * (log_a - 1) + series - fn_log(top / bottom));
}

INLINE real poisson_density(double y, const real *args, real *gradient) {
  real mean = checked_mean(args[0]);
  gradient[0] = y ? y / mean - 1 : -ONE;
  return y ? y * fn_log(mean) - mean : -mean;
}

INLINE real negbin_density(double y, const real *args, real *gradient) {
  real mean = checked_mean(args[0]), k = checked_k(args[1]), share = 1 / (mean + k);
  real ratio = mean / k, growth = log_one_plus(ratio), density = -(y + k) * growth, in_k = ZERO;
  if (y) density += log_rising(k, splat(y), &in_k, NULL) + y * fn_log(ratio);
  gradient[0] = (y ? y / mean : ZERO) - (y + k) * share;
  gradient[1] = in_k - growth + (mean - y) * share;
  return density;
}

/* Returns log(n choose y), less the log of y factorial. It falls smoothly to nothing at n = y - 1. */
INLINE real log_ways(double y, real n, real *in_n) {
  real room = n + (1 - y), least = splat(y > 1 ? ROUNDING : 0);
  real ways = log_rising(SELECT(room > least, room, ONE), splat(y), in_n, NULL);
  return SELECT(room > least, ways, splat(-INFINITY));
}

INLINE real binomial_density(double y, const real *args, real *gradient) {
  real n = checked_mean(args[0]), p = checked_chance(args[1]), failures = greater(n - y, ZERO);
  real log_failure = SELECT(p == 1, splat(-INFINITY), log_one_plus(-p));
  real density = log_ways(y, n, gradient) + times_safe(log_failure, failures) + (y ? y * fn_log(p) : 0 * p);
  gradient[0] += SELECT(y <= n, fn_finite(log_failure), ZERO);
  gradient[1] = (y ? y / p : ZERO) - over(failures, 1 - p);
  return density;
}

INLINE real betabinomial_density(double y, const real *args, real *gradient) {
  real n = checked_mean(args[0]), p = checked_chance(args[1]), k = checked_k(args[2]), failures = greater(n - y, ZERO);
  real in_alpha, in_beta, in_k, in_failures, in_trials;
  real density = log_ways(y, n, gradient) + log_rising(p * k, splat(y), &in_alpha, NULL);
  density += log_rising((1 - p) * k, failures, &in_beta, &in_failures) - log_rising(k, y + failures, &in_k, &in_trials);
  gradient[0] += SELECT(y <= n, in_failures - in_trials, ZERO);
  gradient[1] = k * (in_alpha - in_beta);
  gradient[2] = p * in_alpha + (1 - p) * in_beta - in_k;
  return density;
}

/* Returns a cell's part of log(n!) - n log(n + 1) + n. The total n is data, so it needs no derivative. */
INLINE real log_total_ways(double y, real n) {
  real unused;
  return y ? y / n * (log_rising(ONE, n, &unused, NULL) - n * log_one_plus(n) + n) : ZERO;
}

/* These two are one category's part of its sample's density, as `Multinomial` in families.py explains. */
INLINE real multinomial_density(double y, const real *args, real *gradient) {
  real n = args[0], p = checked_mean(args[1]);
  gradient[0] = ZERO;
  gradient[1] = (y ? y / p : ZERO) - n;
  return (y ? y * fn_log(p * (n + 1)) : ZERO) - n * p + log_total_ways(y, n);
}

INLINE real dirichletmultinomial_density(double y, const real *args, real *gradient) {
  real n = args[0], p = checked_mean(args[1]), k = checked_k(args[2]), in_alpha, in_k;
  real balance = log_one_plus(k / (n + 1)), of_sample = n * log_one_plus(n) - n - log_rising(k, n, &in_k, NULL);
  real density = log_rising(p * k, splat(y), &in_alpha, NULL) + p * of_sample + (n * p - y) * balance;
  gradient[0] = ZERO;
  gradient[1] = k * in_alpha + of_sample + n * balance;
  gradient[2] = p * (in_alpha - in_k) + (n * p - y) / (n + 1 + k);
  return density + log_total_ways(y, n);
}

INLINE real normal_density(double y, const real *args, real *gradient) {
  real precision = 1 / args[1], z = (y - args[0]) * precision;
  gradient[0] = z * precision;
  gradient[1] = (z * z - 1) * precision;
  return -0.5 * z * z - fn_log(args[1]);
}

INLINE real lognormal_density(double y, const real *args, real *gradient) { return normal_density(log(y), args, gradient); }

INLINE real value_density(int family, double y, const real *args, real *gradient) {
  switch (family) {
    case POISSON: return poisson_density(y, args, gradient);
    case NEGBIN: return negbin_density(y, args, gradient);
    case BINOMIAL: return binomial_density(y, args, gradient);
    case BETABINOMIAL: return betabinomial_density(y, args, gradient);
    case MULTINOMIAL: return multinomial_density(y, args, gradient);
    case DIRICHLETMULTINOMIAL: return dirichletmultinomial_density(y, args, gradient);
    case NORMAL: return normal_density(y, args, gradient);
    default: return lognormal_density(y, args, gradient);
  }
}

#ifdef _WIN32 /* which has no signgam for threads to fight over */
#define lgamma_r(x, sign) lgamma(x)
#else
double lgamma_r(double, int *);
#endif

/* Returns the log chance of a count from `low` to `high` in one lane, summed until the terms no longer matter. */
static double log_sum(int family, double low, double high, const real *args, double *gradient) {
  double total = -INFINITY;
  gradient[0] = gradient[1] = gradient[2] = 0;
  for (double y = low; y <= high && y < low + 1e5; y++) {
    real changes[3] = {ZERO, ZERO, ZERO};
    int sign;
    double term = lane(value_density(family, y, args, changes), 0) - lgamma_r(y + 1, &sign);
    if (term != term) return NAN;
    if (high == INFINITY && !(term > total - 36)) break;
    if (term == -INFINITY) continue;
    total = fmax(total, term) + log1p(exp(-fabs(total - term)));
    for (int k = 0; k < 3; k++) gradient[k] += exp(term - total) * (lane(changes[k], 0) - gradient[k]);
  }
  return total;
}

static double log_count_range(int family, double low, double high, const real *args, double *gradient) {
  if (high < INFINITY) return log_sum(family, low, high, args, gradient);
  double below = exp(log_sum(family, 0, low - 1, args, gradient));
  if (below > 0.9999) return log_sum(family, low, high, args, gradient);
  for (int k = 0; k < 3; k++) gradient[k] *= -below / (1 - below);
  return log1p(-below);
}

/* Returns the log chance of a Poisson or negative binomial count from `low` to a finite `high`, in all lanes.
   Each term is a simple multiple of the one before, so a range of thousands, as a nowcast gives, stays cheap. */
static real log_sum_by_ratios(int family, double low, double high, const real *args, real *gradient) {
  int sign, steps = 0;
  real density = value_density(family, low, args, gradient) - lgamma_r(low + 1, &sign);
  real mean = checked_mean(args[0]), k = family == NEGBIN ? checked_k(args[1]) : splat(1e100), share = 1 / (mean + k);
  real term = ONE, total = ONE, in_k = ZERO, above = ZERO, in_k_total = ZERO; /* relative to the term at `low` */
  for (double y = low; y < high; y++) {
    term *= (y + k) * share * mean * (1 / (y + 1));
    in_k += 1 / (y + k);
    total += term, above += term * (y + 1 - low), in_k_total += term * in_k;
    if (++steps % 16 == 0 || y + 1 >= high) { /* before the terms can overflow */
      real scale = 1 / total;
      density += fn_log(total);
      term *= scale, above *= scale, in_k_total *= scale, total = ONE;
    }
  }
  gradient[0] += times_safe(1 / mean - share, above);
  if (family == NEGBIN) gradient[1] += in_k_total - above * share;
  return density;
}

/* Returns the log chance that a standard normal is above z. Where erfc underflows, it is Laplace's series. */
static double log_above(double z) {
  double s = 1 / (z * z);
  if (z < 30) return log(0.5 * erfc(z * M_SQRT1_2));
  return -0.5 * z * z - log(z / (0.5 * M_2_SQRTPI * M_SQRT1_2)) + log1p(-s * (1 - 3 * s * (1 - 5 * s)));
}

static double log_normal_range(double low, double high, double mean, double sd, double *gradient) {
  double a = (low - mean) / sd, b = (high - mean) / sd;
  double near = log_above(a > 0 ? a : -b), far = log_above(a > 0 ? b : -a);
  double chance = near + log1p(-exp(far - near)), scale = 0.5 * M_2_SQRTPI * M_SQRT1_2 / sd;
  double at_a = exp(-0.5 * a * a - chance), at_b = exp(-0.5 * b * b - chance);
  gradient[0] = (at_a - at_b) * scale;
  gradient[1] = ((at_a ? a * at_a : 0) - (at_b ? b * at_b : 0)) * scale;
  return sd > 0 ? chance : NAN;
}

/* Returns the whole log of the chance of a value from `low` to `high`. */
__attribute__((unused, noinline))
static real range_density(int family, double low, double high, const real *args, real *gradient) {
  real density = ZERO;
  if (family <= NEGBIN && high < INFINITY) return log_sum_by_ratios(family, low, high, args, gradient);
  if (family == LOGNORMAL) low = log(fmax(low, 0)), high = log(high);
  for (int l = 0; l < LANES; l++) {
    real own[3] = {splat(lane(args[0], l)), splat(lane(args[1], l)), splat(lane(args[2], l))};
    double changes[3] = {0, 0, 0};
    AT(density, l) = family >= NORMAL ? log_normal_range(low, high, lane(args[0], l), lane(args[1], l), changes)
                                      : log_count_range(family, low, high, own, changes);
    for (int k = 0; k < 3; k++) AT(gradient[k], l) = changes[k];
  }
  return density;
}

/* Returns the log density of a value, or of a range of values. `args` and `gradient` each have room for three. */
INLINE real observation_density(int family, double low, double high, const real *args, real *gradient) {
  return low == high ? value_density(family, low, args, gradient) : range_density(family, low, high, args, gradient);
}
