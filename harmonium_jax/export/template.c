/* Written by harmonium_jax. See ${name}.h. */
#include "${name}.h"

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __FAST_MATH__
#error "Compile this file without -ffast-math, which takes out its checks for NaN."
#endif

#ifdef __GNUC__
#define APART __attribute__((noinline))
#define ALIGNED __attribute__((aligned(64)))
#else
#define APART
#define ALIGNED
#endif

/* Silence decays to subnormal numbers, which x86 processors take very slowly. So for the length of
   a step they count as zero, as they do in JAX. */
#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>
#define SUBNORMALS_ARE_ZERO 0x8040
#endif

/* What lasts from step to step, and the room that a step works in. */
struct memory {
${members}
};

${definitions}

static APART void advance(struct memory *s, const float *input, float *output) {
  (void)s, (void)input;
${step}}

size_t ${name}_state_size(void) { return sizeof(struct memory); }

void ${name}_init(void *state) {
  struct memory *s = (struct memory *)state;
  memset(s, 0, sizeof *s);
${init}}

void ${name}_step(void *state, const float *input, float *output) {
#ifdef SUBNORMALS_ARE_ZERO
  unsigned int mode = _mm_getcsr();
  _mm_setcsr(mode | SUBNORMALS_ARE_ZERO);
#endif
  advance((struct memory *)state, input, output);
#ifdef SUBNORMALS_ARE_ZERO
  _mm_setcsr(mode);
#endif
}
