/* Written by harmonium_jax. See ${name}.h. */
#include "${name}.h"

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math or -ffinite-math-only: they remove checks for NaN."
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

/* A build for any x86 processor has the step a second time, for those with AVX2. */
#if defined(__GNUC__) && defined(__x86_64__) && defined(__OPTIMIZE__) && !defined(__AVX2__) && \
    !defined(__OPTIMIZE_SIZE__)
#include <cpuid.h>
#define WIDE __attribute__((target("avx2")))

static int32_t has_avx2(void) {
  unsigned int a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE)) return 0;
  __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0)); /* Which registers the system saves. */
  return (a & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
}
#endif

${programs}
${functions}