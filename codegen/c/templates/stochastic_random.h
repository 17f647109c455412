/* The random number generator of stochastic runs, and exact samplers on it.
   They are our own because NumPy's static library ties a module to the compiler that built NumPy. */
#pragma once
#include <math.h>
#include <stdint.h>

/* Doty-Humphrey's SFC64. */
typedef struct { uint64_t a, b, c, counter; } Rng;

static inline uint64_t random_bits(Rng *rng) {
  uint64_t result = rng->a + rng->b + rng->counter++;
  rng->a = rng->b ^ (rng->b >> 11);
  rng->b = rng->c * 9;
  rng->c = ((rng->c << 24) | (rng->c >> 40)) + result;
  return result;
}

static inline void seed_rng(Rng *rng, uint64_t a, uint64_t b, uint64_t c) {
  *rng = (Rng){a, b, c, 1};
  for (int round = 0; round < 18; round++) random_bits(rng); /* so that seeds one bit apart are unrelated */
}

/* From 0 up to, but not including, 1. */
static inline double random_uniform(Rng *rng) { return (int64_t)(random_bits(rng) >> 11) * 0x1p-53; }

/* Box and Muller's transform. */
static inline double random_normal(Rng *rng) {
  double radius = sqrt(-2 * log(1 - random_uniform(rng)));
  return radius * cos(6.283185307179586 * random_uniform(rng));
}

/* Marsaglia and Tsang, "The ziggurat method for generating random variables": 256 layers of equal area. */
#define ZIGGURAT_TAIL 7.69711747013105
static double layer_width[257], layer_height[257];

static void build_ziggurat(void) {
  const double area = (ZIGGURAT_TAIL + 1) * exp(-ZIGGURAT_TAIL);
  layer_width[0] = ZIGGURAT_TAIL + 1; /* the base, with the tail as a rectangle of the same area */
  layer_width[1] = ZIGGURAT_TAIL;
  layer_height[1] = exp(-ZIGGURAT_TAIL);
  for (int i = 2; i < 256; i++) {
    layer_height[i] = layer_height[i - 1] + area / layer_width[i - 1];
    layer_width[i] = -log(layer_height[i]);
  }
  layer_height[256] = 1;
}

static inline double random_exponential(Rng *rng) {
  for (double passed = 0;;) {
    uint64_t word = random_bits(rng);
    int layer = word & 255;
    double x = (int64_t)(word >> 11) * 0x1p-53 * layer_width[layer];
    if (__builtin_expect(x < layer_width[layer + 1], 1)) return passed + x;
    double low = layer_height[layer], high = layer_height[layer + 1];
    if (layer == 0) passed += ZIGGURAT_TAIL; /* the tail is the whole distribution again */
    else if (low + random_uniform(rng) * (high - low) < exp(-x)) return passed + x;
  }
}

/* What log k! exceeds (k + 1/2) log(k + 1) - (k + 1) + log(2 pi) / 2 by. */
static double stirling_error(double k) {
  double x = k + 1, square = x * x, factorial = 1;
  if (k > 15) return (1.0 / 12 - (1.0 / 360 - (1.0 / 1260 - 1.0 / 1680 / square) / square) / square) / x;
  for (int i = 2; i <= k; i++) factorial *= i;
  return log(factorial) - (k + 0.5) * log(x) + x - 0.9189385332046728;
}

/* log(a! / b!), with no difference of large numbers. */
static double log_factorial_ratio(double a, double b) {
  return (a + 0.5) * log1p((a - b) / (b + 1)) + (a - b) * (log(b + 1) - 1) + stirling_error(a) - stirling_error(b);
}

/* The binomial quantile of u, searched from 0. */
static inline double binomial_quantile(double u, double n, double p) {
  if (u < 1 - n * p) return 0;
  double mass = exp(n * log1p(-p)), odds = p / (1 - p), k = 0;
  while (u >= mass && k < n && mass > 0) {
    u -= mass;
    mass *= odds * (n - k) / (k + 1);
    k++;
  }
  return k;
}

/* BTRS, from Hormann, "The generation of binomial random variates". It needs p <= 1/2 and n p >= 10. */
static double binomial_by_rejection(Rng *rng, double n, double p) {
  double sd = sqrt(n * p * (1 - p)), b = 1.15 + 2.53 * sd, a = -0.0873 + 0.0248 * b + 0.01 * p;
  for (;;) {
    double u = random_uniform(rng) - 0.5, v = random_uniform(rng), edge = 0.5 - fabs(u);
    double k = floor((2 * a / edge + b) * u + n * p + 0.5);
    if (!(k >= 0 && k <= n)) continue;
    if (edge >= 0.07 && v <= 0.92 - 4.2 / b) return k;
    double mode = floor((n + 1) * p), hat = v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b);
    double log_mass = log_factorial_ratio(mode, k) + log_factorial_ratio(n - mode, n - k);
    if (log(hat) <= log_mass + (k - mode) * log(p / (1 - p))) return k;
  }
}

static double random_binomial(Rng *rng, double n, double p) {
  if (!(n > 0 && p > 0)) return 0;
  if (p >= 1) return n;
  double rarer = p > 0.5 ? 1 - p : p;
  double k = n * rarer < 30 ? binomial_quantile(random_uniform(rng), n, rarer) : binomial_by_rejection(rng, n, rarer);
  return p > 0.5 ? n - k : k;
}

/* PTRS, from Hormann, "The transformed rejection method for generating Poisson random variables". */
static double poisson_by_rejection(Rng *rng, double mean) {
  double b = 0.931 + 2.53 * sqrt(mean), a = -0.059 + 0.02483 * b;
  for (;;) {
    double u = random_uniform(rng) - 0.5, v = random_uniform(rng), edge = 0.5 - fabs(u);
    double k = floor((2 * a / edge + b) * u + mean + 0.43);
    if (!(k >= 0) || (edge < 0.013 && v > edge)) continue;
    if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return k;
    double hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b), gap = mean - (k + 1);
    double log_mass = k * log1p(gap / (k + 1)) - gap - 0.5 * log(k + 1) - 0.9189385332046728 - stirling_error(k);
    if (log(hat) <= log_mass) return k;
  }
}

/* Returns a gamma number of scale 1. Below a shape of 1 the method is a rejection from a power and an exponential
   tail, and above it Marsaglia and Tsang's. */
static inline double random_gamma(Rng *rng, double shape) {
  while (shape < 1) {
    const double u = random_uniform(rng), allowed = random_exponential(rng);
    const double tail = u <= 1 - shape ? 0 : -log((1 - u) / shape);
    const double x = exp(log(u <= 1 - shape ? u : 1 - shape + shape * tail) / shape);
    if (x <= allowed + tail) return x;
  }
  for (const double d = shape - 1.0 / 3, c = 1 / sqrt(9 * d);;) {
    const double z = random_normal(rng), root = 1 + c * z, v = root * root * root;
    if (v > 0 && random_exponential(rng) > -0.5 * z * z - d * (1 - v + log(v))) return d * v;
  }
}

static double random_poisson(Rng *rng, double mean) {
  if (!(mean > 0)) return 0;
  if (mean >= 20) return poisson_by_rejection(rng, mean);
  double u = random_uniform(rng), k = 0;
  if (u < 1 - mean) return 0;
  for (double mass = exp(-mean); u >= mass && mass > 0; mass *= mean / ++k) u -= mass;
  return k;
}

/* The samplers below make up to MANY draws at once, in loops without branches, which the compiler vectorises. A draw
   that is rejected joins a list, and the list is tried again until it is empty. */
#define MANY 64
#define EACH(count) _Pragma("omp simd") for (int i = 0; i < (((count) + 3) & ~3); i++) /* in whole vectors */
typedef union { double number; uint64_t word; } Punned;

/* log(x) for a normal x above 0, as e log(2) + 2 atanh(z), where the series to z^21 is exact to rounding. */
static inline double branchless_log(double x) {
  const uint64_t shifted = (Punned){x}.word + 0x00095F619980C433u; /* which centres the mantissa on 1 */
  const double exponent = (Punned){.word = shifted >> 52 | 0x4330000000000000u}.number - (0x1p52 + 1023);
  const double mantissa = (Punned){.word = (shifted & 0x000FFFFFFFFFFFFFu) + 0x3FE6A09E667F3BCDu}.number;
  const double z = (mantissa - 1) / (mantissa + 1), square = z * z;
  double series = 2.0 / 21;
  _Pragma("GCC unroll 10") for (int k = 19; k > 0; k -= 2) series = series * square + 2.0 / k;
  return exponent * 0.6931471805599453 + z * series;
}

/* exp(x) for x up to 0, as 2^n exp(r), where the series to r^13 is exact to rounding. It is at least 1e-304. */
static inline double branchless_exp(double x) {
  x = x < -700 ? -700 : x;
  const double shifted = x * 1.4426950408889634 + 0x1.8p52, n = shifted - 0x1.8p52;
  const double r = x - n * 0x1.62e42feep-1 - n * 0x1.a39ef35793c76p-33;
  double series = 1;
  _Pragma("GCC unroll 13") for (int k = 13; k > 0; k--) series = series * (r * (1.0 / k)) + 1;
  return series * (Punned){.word = ((Punned){shifted}.word + 1023) << 52}.number;
}

/* stirling_error(k) for k above 15. */
static inline double stirling_series(double k) {
  const double inverse = 1 / (k + 1), square = inverse * inverse;
  return (1.0 / 12 - (1.0 / 360 - (1.0 / 1260 - square * (1.0 / 1680)) * square) * square) * inverse;
}

/* Fills two arrays with uniform numbers strictly between 0 and 1. */
static inline void uniform_pairs(Rng *rng, double *u, double *v, int count) {
  Rng local = *rng;
  for (int i = 0; i < count; i++) {
    u[i] = (int64_t)(random_bits(&local) >> 11 | 1) * 0x1p-53;
    v[i] = (int64_t)(random_bits(&local) >> 11 | 1) * 0x1p-53;
  }
  *rng = local;
}

/* BTRS for the draws at some places. Each needs p <= 1/2, n p >= 30, and n small enough to keep its logs exact. */
#define MOST_TRIALS_TOGETHER 1e9
static void binomials_by_rejection(Rng *rng, double *n, double *p, int *places, int count, double *drawn) {
  double u[MANY] = {0}, v[MANY] = {0}, k[MANY], hat[MANY], slack[MANY];
  while (count) {
    uniform_pairs(rng, u, v, count);
    EACH(count) {
      const double sd = sqrt(n[i] * p[i] * (1 - p[i])), b = 1.15 + 2.53 * sd, a = -0.0873 + 0.0248 * b + 0.01 * p[i];
      const double edge = 0.5 - fabs(u[i] - 0.5), mode = floor((n[i] + 1) * p[i]);
      k[i] = floor((2 * a / edge + b) * (u[i] - 0.5) + n[i] * p[i] + 0.5);
      hat[i] = v[i] * (2.83 * b + 5.1) * sd * edge * edge / ((a + b * edge * edge) * b);
      const double per_hit = 1 / (k[i] + 1), misses = n[i] - k[i] + 1;
      const double of_hits = branchless_log((mode + 1) * per_hit), of_misses = branchless_log((n[i] - mode + 1) / misses);
      const double of_odds = branchless_log(misses * per_hit * p[i] / (1 - p[i]));
      const double errors = stirling_series(mode) + stirling_series(n[i] - mode) - stirling_series(k[i]) - stirling_series(misses - 1);
      slack[i] = (mode + 0.5) * of_hits + (n[i] - mode + 0.5) * of_misses + (k[i] - mode) * of_odds + errors - branchless_log(hat[i]);
    }
    int left = 0;
    for (int i = 0; i < count; i++) {
      if (!(k[i] > 15 && k[i] < n[i] - 15)) { /* the series are not exact here */
        const double mode = floor((n[i] + 1) * p[i]);
        slack[i] = !(k[i] >= 0 && k[i] <= n[i]) ? -1 : log_factorial_ratio(mode, k[i]) + log_factorial_ratio(n[i] - mode, n[i] - k[i])
                                                       + (k[i] - mode) * log(p[i] / (1 - p[i])) - log(hat[i]);
      }
      drawn[places[i]] = k[i];
      n[left] = n[i], p[left] = p[i], places[left] = places[i];
      left += !(slack[i] >= 0);
    }
    count = left;
  }
}

/* Replaces each of up to MANY means by a Poisson draw, by PTRS where the mean is large. */
static void random_poissons(Rng *rng, double *drawn, int total) {
  double mean[MANY] = {0}, u[MANY] = {0}, v[MANY] = {0}, k[MANY], slack[MANY];
  int places[MANY], count = 0;
  for (int i = 0; i < total; i++) {
    if (drawn[i] >= 20 && drawn[i] <= MOST_TRIALS_TOGETHER) mean[count] = drawn[i], places[count++] = i;
    else drawn[i] = random_poisson(rng, drawn[i]);
  }
  while (count) {
    uniform_pairs(rng, u, v, count);
    EACH(count) {
      const double b = 0.931 + 2.53 * sqrt(mean[i]), a = -0.059 + 0.02483 * b, edge = 0.5 - fabs(u[i] - 0.5);
      k[i] = floor((2 * a / edge + b) * (u[i] - 0.5) + mean[i] + 0.43);
      const double hat = v[i] * (1.1239 + 1.1328 / (b - 3.4)) * edge * edge / (a + b * edge * edge);
      const double log_mass = k[i] * branchless_log(mean[i] / (k[i] + 1)) - (mean[i] - k[i] - 1) - 0.9189385332046728;
      slack[i] = log_mass - stirling_series(k[i]) - 0.5 * branchless_log(hat * hat * (k[i] + 1));
    }
    int left = 0;
    for (int i = 0; i < count; i++) {
      if (!(k[i] > 15)) slack[i] = k[i] >= 0 ? slack[i] + stirling_series(k[i]) - stirling_error(k[i]) : -1;
      drawn[places[i]] = k[i];
      mean[left] = mean[i], places[left] = places[i];
      left += !(slack[i] >= 0);
    }
    count = left;
  }
}

/* Replaces each of up to MANY shapes by a gamma number of scale 1, by the methods of random_gamma. */
static void random_gammas(Rng *rng, double *drawn, int total) {
  double shape[MANY] = {0}, u[MANY] = {0}, v[MANY] = {0}, x[MANY], slack[MANY];
  int places[MANY], count = 0;
  for (int i = 0; i < total; i++) {
    if (drawn[i] < 1) shape[count] = drawn[i], places[count++] = i;
    else drawn[i] = random_gamma(rng, drawn[i]);
  }
  while (count) {
    uniform_pairs(rng, u, v, count);
    EACH(count) {
      const double beyond = -branchless_log((1 - u[i]) / shape[i]), tail = beyond > 0 ? beyond : 0;
      const double log_x = branchless_log(beyond > 0 ? 1 - shape[i] + shape[i] * tail : u[i]) / shape[i];
      const double inverse = branchless_exp(-fabs(log_x));
      x[i] = log_x > 0 ? 1 / inverse : inverse;
      slack[i] = tail - branchless_log(v[i]) - x[i];
    }
    int left = 0;
    for (int i = 0; i < count; i++) {
      drawn[places[i]] = x[i];
      shape[left] = shape[i], places[left] = places[i];
      left += !(slack[i] >= 0);
    }
    count = left;
  }
}

/* Many binomial draws at once, by inversion in vector lanes of single precision. Where rounding could have
   changed a draw, it is made again in double precision from the same uniform, so the result is exact. */
#ifdef __AVX2__
#define FLOAT_LANES 8
#else
#define FLOAT_LANES 4
#endif
#define VECTORS_TOGETHER 4 /* enough to hide the latency of each one's search */
#define DRAWS_TOGETHER (VECTORS_TOGETHER * FLOAT_LANES)
#define LONGEST_SEARCH 45.0f /* past this hazard n p is over 30, and rejection is quicker than a search */
typedef float floats __attribute__((vector_size(4 * FLOAT_LANES)));
typedef int32_t float_mask __attribute__((vector_size(4 * FLOAT_LANES)));
typedef union { floats vector[VECTORS_TOGETHER]; float item[DRAWS_TOGETHER]; } FloatBatch;

static inline int any_lane(float_mask mask) {
#ifdef __AVX2__
  return __builtin_ia32_movmskps256((floats)mask);
#else
  return mask[0] | mask[1] | mask[2] | mask[3];
#endif
}

/* Each stage is done for all vectors before the next, or its chain of operations would leave the core idle. */
#define EACH_VECTOR _Pragma("GCC unroll 4") for (int v = 0; v < VECTORS_TOGETHER; v++)

/* -n log(1 - p) for p <= 1/2, by the series of 2 atanh(z). */
static inline void hazards_of(const floats *n, const floats *p, floats *hazard) {
  floats z[VECTORS_TOGETHER], square[VECTORS_TOGETHER];
  EACH_VECTOR z[v] = p[v] / (2 - p[v]), square[v] = z[v] * z[v], hazard[v] = square[v] * (1.0f / 13) + 1.0f / 11;
  _Pragma("GCC unroll 5") for (int k = 9; k > 0; k -= 2) EACH_VECTOR hazard[v] = hazard[v] * square[v] + 1.0f / k;
  EACH_VECTOR hazard[v] *= 2 * z[v] * n[v];
}

/* exp(-x) for x from 0 to LONGEST_SEARCH. */
static inline void survivals_of(const floats *x, floats *survival) {
  static const float series[] = {1, 1, 1.0f / 2, 1.0f / 6, 1.0f / 24, 1.0f / 120, 1.0f / 720, 1.0f / 5040};
  float_mask halvings[VECTORS_TOGETHER];
  floats rest[VECTORS_TOGETHER];
  EACH_VECTOR {
    halvings[v] = __builtin_convertvector(x[v] * 1.44269504f + 0.5f, float_mask);
    floats whole = __builtin_convertvector(halvings[v], floats);
    rest[v] = (whole * 0.693359375f - x[v]) - whole * 2.12194440e-4f;
    survival[v] = rest[v] * series[7] + series[6];
  }
  _Pragma("GCC unroll 6") for (int k = 5; k >= 0; k--) EACH_VECTOR survival[v] = survival[v] * rest[v] + series[k];
  EACH_VECTOR survival[v] *= (floats)((127 - halvings[v]) << 23);
}

static inline void binomial_batch(Rng *rng, const double *restrict n, const double *restrict p, double *restrict drawn) {
  FloatBatch trials, rarer, uniform, count;
  union { uint64_t whole[DRAWS_TOGETHER / 2]; uint32_t half[DRAWS_TOGETHER]; } words;
  Rng local = *rng;
  for (int i = 0; i < DRAWS_TOGETHER / 2; i++) words.whole[i] = random_bits(&local);
  *rng = local;
  for (int i = 0; i < DRAWS_TOGETHER; i++) {
    trials.item[i] = n[i];
    rarer.item[i] = p[i] > 0.5 ? 1 - p[i] : p[i];
    uniform.item[i] = (int32_t)(words.half[i] >> 8) * 0x1p-24f;
  }

  floats hazard[VECTORS_TOGETHER], left[VECTORS_TOGETHER], mass[VECTORS_TOGETHER], rounding[VECTORS_TOGETHER];
  floats odds[VECTORS_TOGETHER], scale[VECTORS_TOGETHER];
  float_mask passed[VECTORS_TOGETHER], searched[VECTORS_TOGETHER];
  hazards_of(trials.vector, rarer.vector, hazard);
  EACH_VECTOR {
    searched[v] = hazard[v] < LONGEST_SEARCH;
    hazard[v] = (floats)((float_mask)hazard[v] & searched[v]);
    rounding[v] = 1e-6f * (hazard[v] + 2); /* bounds the error of the cumulative distribution */
    left[v] = uniform.vector[v] - rounding[v];
    odds[v] = rarer.vector[v] / (1 - rarer.vector[v]);
    scale[v] = (trials.vector[v] + 1) * odds[v];
    passed[v] = (float_mask){0};
  }
  survivals_of(hazard, mass);
  for (float k = 1;; k++) {
    float_mask going = {0};
    EACH_VECTOR {
      floats next = mass[v] * (scale[v] * (1 / k) - odds[v]);
      float_mask beyond = left[v] > mass[v];
      left[v] -= mass[v];
      passed[v] -= beyond;
      mass[v] = (floats)((float_mask)next & beyond);
      going |= beyond;
    }
    if (!any_lane(going) || k > 4 * LONGEST_SEARCH) break;
  }

  float_mask any_unsure = {0};
  EACH_VECTOR { /* -1 marks a draw to make again, and -2 one that was not searched */
    float_mask unsure = left[v] > -2 * rounding[v], skipped = ~searched[v];
    count.vector[v] = __builtin_convertvector((passed[v] | unsure | skipped) + skipped, floats);
    any_unsure |= unsure | skipped;
  }
  for (int i = 0; i < DRAWS_TOGETHER; i++) drawn[i] = p[i] > 0.5 ? n[i] - count.item[i] : count.item[i];
  if (!any_lane(any_unsure)) return;
  for (int i = 0; i < DRAWS_TOGETHER; i++) {
    if (count.item[i] == -2) drawn[i] = -1; /* which leaves it to the caller */
    if (count.item[i] != -1) continue;
    double u = uniform.item[i] + random_uniform(rng) * 0x1p-24;
    drawn[i] = p[i] > 0.5 ? n[i] - binomial_quantile(u, n[i], 1 - p[i]) : binomial_quantile(u, n[i], p[i]);
  }
}

static inline void many_binomials(Rng *rng, const double *n, const double *p, double *drawn, int count) {
  for (int first = 0; first < count; first += DRAWS_TOGETHER) binomial_batch(rng, n + first, p + first, drawn + first);
  double least = 0;
  _Pragma("omp simd reduction(min:least)") for (int i = 0; i < count; i++) least = drawn[i] < least ? drawn[i] : least;
  if (least == 0) return;
  double trials[MANY] = {0}, rarer[MANY] = {0};
  int places[MANY], flipped[MANY], large = 0, flips = 0;
  for (int i = 0; i < count; i++) {
    if (drawn[i] >= 0) continue;
    if (!(n[i] <= MOST_TRIALS_TOGETHER)) {
      drawn[i] = random_binomial(rng, n[i], p[i]);
      continue;
    }
    if (p[i] > 0.5) flipped[flips++] = i;
    trials[large] = n[i], rarer[large] = p[i] > 0.5 ? 1 - p[i] : p[i], places[large++] = i;
  }
  binomials_by_rejection(rng, trials, rarer, places, large, drawn);
  while (flips--) drawn[flipped[flips]] = n[flipped[flips]] - drawn[flipped[flips]];
}

/* `count` is a multiple of 32, and each p is from 0 to 1. */
static void random_binomials(Rng *rng, const double *n, const double *p, double *drawn, int count) {
  for (int at = 0; at < count; at += MANY) many_binomials(rng, n + at, p + at, drawn + at, count - at < MANY ? count - at : MANY);
}
