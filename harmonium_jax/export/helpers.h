/* What the written code may call. Each paragraph goes into a C file only if it is used there.
   None has a branch or calls libm, so that compilers vectorise the loops around them. */

static inline uint32_t bits_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

static inline float from_bits(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

/* `condition` is 0 or 1. */
static inline float choose(int32_t condition, float chosen, float otherwise) {
  uint32_t mask = 0 - (uint32_t)condition;
  return from_bits((bits_of(chosen) & mask) | (bits_of(otherwise) & ~mask));
}

static inline float power_of_two(int32_t n) { return from_bits((uint32_t)(n + 127) << 23); }

/* exp(x) / 2^n - 1, for the n that is nearest to x / log(2). The logarithm is in two parts, of
   which the first has an exact product. The rest is Taylor's series. */
static inline float exponential_rest(float x, int32_t n) {
  float r = x - (float)n * 0.693359375f + (float)n * 2.12194440e-4f;
  float tail = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
  return r + r * r * (0.5f + r * (1.f / 6 + r * tail));
}

/* Beyond the limits, the result is zero or infinite. */
static inline float exponential(float x) {
  float held = choose(x > -104, x, -104);
  held = choose(held < 89, held, 89);
  int32_t n = (int32_t)(held * 1.44269504f + 150.5f) - 150, half = n / 2;
  float result = (1 + exponential_rest(held, n)) * power_of_two(half) * power_of_two(n - half);
  return choose(x == x, result, x);
}

/* From exp(2 |x|) - 1, which keeps its precision near zero. Beyond 10, the result rounds to 1. */
static inline float hyperbolic_tangent(float x) {
  float held = 2 * choose(fabsf(x) < 10, fabsf(x), 10);
  int32_t n = (int32_t)(held * 1.44269504f + 0.5f);
  float grown = exponential_rest(held, n) * power_of_two(n) + (power_of_two(n) - 1);
  return choose(x == x, copysignf(grown / (grown + 2), x), x);
}

/* x = 2^n m, with m between sqrt(1/2) and sqrt(2), and log(m) = 2 atanh((m - 1) / (m + 1)).
   A subnormal x is scaled up first. It is then zero just where the processor takes it for zero,
   so that the logarithm is finite wherever x > 0 holds. */
static inline float logarithm(float x) {
  const uint32_t root_half = 0x3f3504f3, one = 0x3f800000, fraction = 0x007fffff;
  int32_t tiny = fabsf(x) < FLT_MIN;
  x *= choose(tiny, 16777216, 1);
  uint32_t bits = bits_of(x) + (one - root_half);
  float n = (float)((int32_t)(bits >> 23) - 127 - 24 * tiny);
  float m = from_bits((bits & fraction) + root_half);
  float s = (m - 1) / (m + 1), q = s * s;
  float series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
  float result = choose(x < INFINITY, n * 0.693147181f + s * series, x);
  return choose(x == 0, -INFINITY, choose(x < 0, NAN, result));
}
