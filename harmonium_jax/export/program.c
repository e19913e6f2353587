/* What lasts from step to step, and the room that a step works in. */
struct memory {
${members}
  int32_t is_wide;
};

${definitions}

#ifdef WIDE
${wide}
#endif

static void start(struct memory *s) {
  memset(s, 0, sizeof *s);
#ifdef WIDE
  s->is_wide = has_avx2();
#endif
${init}}

static void run(struct memory *s, const float *input, float *output) {
#ifdef SUBNORMALS_ARE_ZERO
  unsigned int mode = _mm_getcsr();
  _mm_setcsr(mode | SUBNORMALS_ARE_ZERO);
#endif
#ifdef WIDE
  (s->is_wide ? advance_wide : advance)(s, input, output);
#else
  advance(s, input, output);
#endif
#ifdef SUBNORMALS_ARE_ZERO
  _mm_setcsr(mode);
#endif
}
