/* The queue around the canceller. The `rule_` program above decides when to move it. */
#ifdef __GNUC__
#define LOAD(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)
#define STORE(place, value) __atomic_store_n(&(place), value, __ATOMIC_RELEASE)
#else /* These are ordered under MSVC's /volatile:ms. Elsewhere, use one thread or a lock. */
#define LOAD(place) (*(const volatile uint32_t *)&(place))
#define STORE(place, value) (*(volatile uint32_t *)&(place) = (value))
#endif

enum {
  HOP = ${NAME}_BLOCK,
  REFERENCES = ${NAME}_REFERENCES,
  MICROPHONES = ${NAME}_OUTPUTS,
  SLOTS = ${NAME}_QUEUE + 1, /* One stays empty, to tell a full queue from an empty one. */
${constants}
};

struct live {
  struct memory canceller;
  struct rule_memory rule;
  struct {
    float signals[HOP][REFERENCES + MICROPHONES], early[HOP][REFERENCES], action, lag;
  } input;
  struct {
    float signals[HOP][MICROPHONES], delay, lag, confidence;
  } output;
  struct {
    float ${report}, microphone[PERIOD * COARSE], window[WINDOW * COARSE];
  } report;
  struct {
    float ${decision};
  } decision;

  /* The thread that plays writes only `queue` and `written`. `history` has what has left the queue,
     and any silence that stood in for it. Its last `rewound` samples are to be taken again. */
  int16_t queue[SLOTS][REFERENCES], history[HISTORY][REFERENCES];
  uint32_t written, read, newest, rewound;
  uint32_t filled, hops; /* of this hop, and of this period */
  uint32_t delay, realignments;
};

static uint32_t distance(uint32_t read, uint32_t written) {
  return written >= read ? written - read : written + SLOTS - read;
}

/* The next sample of the reference. */
static const int16_t *take(struct live *s) {
  if (s->rewound) return s->history[(s->newest + HISTORY + 1 - s->rewound--) % HISTORY];
  int16_t *sample = s->history[s->newest = (s->newest + 1) % HISTORY];
  if (s->read == LOAD(s->written)) return (int16_t *)memset(sample, 0, sizeof *s->queue);
  memcpy(sample, s->queue[s->read], sizeof *s->queue);
  STORE(s->read, (s->read + 1) % SLOTS);
  return sample;
}

/* The window that the rule asked for: sums over the channels, and over COARSE runs in each hop. */
static void fill_window(struct live *s) {
  int32_t queued = (int32_t)distance(s->read, LOAD(s->written));
  int32_t first = (int32_t)s->decision.start * HOP - (int32_t)s->rewound, place = first;
  for (int32_t run = 0; run < WINDOW * COARSE; run++) {
    int32_t end = first + run / COARSE * HOP + (run % COARSE + 1) * HOP / COARSE, sum = 0;
    for (; place < end; place++) {
      if (place < -HISTORY || place >= queued) continue;
      const int16_t *sample = place < 0
                                  ? s->history[(s->newest + 1 + (uint32_t)(place + HISTORY)) % HISTORY]
                                  : s->queue[(s->read + (uint32_t)place) % SLOTS];
      for (int c = 0; c < REFERENCES; c++) sum += sample[c];
    }
    s->report.window[run] = (float)sum / 32768;
  }
}

/* Runs the rule, and moves the queue as it says. The canceller hears of that with its next hop. */
static void end_period(struct live *s) {
  s->report.lag = s->output.lag, s->report.confidence = s->output.confidence;
  if (s->decision.searching != 0) fill_window(s);
  rule_run(&s->rule, (const float *)&s->report, (float *)&s->decision);
  s->report.heard = s->report.left = 0, s->report.spare = FLT_MAX;
  memset(s->report.microphone, 0, sizeof s->report.microphone);

  int32_t action = (int32_t)s->decision.action;
  if (action == ADVANCE) {
    for (int i = 0; i < HOP; i++) {
      const int16_t *sample = take(s);
      for (int c = 0; c < REFERENCES; c++) s->input.early[i][c] = (float)sample[c] / 32768;
    }
  } else if (action == JUMP) {
    int32_t move = (int32_t)s->decision.move * HOP;
    for (; move > 0; move--) take(s);
    s->rewound = s->rewound + (uint32_t)-move < HISTORY ? s->rewound + (uint32_t)-move : HISTORY;
  } else {
    return;
  }
  s->input.action = s->decision.action, s->input.lag = s->decision.lag;
  STORE(s->realignments, s->realignments + 1);
}

static void cancel_hop(struct live *s) {
  run(&s->canceller, (const float *)&s->input, (float *)&s->output);
  s->input.action = 0;
  STORE(s->delay, (uint32_t)s->output.delay);
}

size_t ${name}_state_size(void) { return sizeof(struct live); }

void ${name}_init(void *state) {
  struct live *s = (struct live *)state;
  memset(s, 0, sizeof *s);
  start(&s->canceller);
  rule_start(&s->rule);
  s->report.spare = FLT_MAX;
}

void ${name}_step(void *state, const float *input, float *output) {
  struct live *s = (struct live *)state;
  memcpy(s->input.signals, input, sizeof s->input.signals);
  cancel_hop(s);
  memcpy(output, s->output.signals, sizeof s->output.signals);
}

size_t ${name}_play(void *state, const int16_t *samples, size_t count) {
  struct live *s = (struct live *)state;
  size_t room = SLOTS - 1 - distance(LOAD(s->read), s->written), taken = count < room ? count : room;
  for (size_t i = 0; i < taken; i++)
    memcpy(s->queue[(s->written + i) % SLOTS], samples + i * REFERENCES, sizeof *s->queue);
  STORE(s->written, (uint32_t)((s->written + taken) % SLOTS));
  return taken;
}

void ${name}_capture(void *state, const int16_t *microphone, int16_t *output, size_t count) {
  struct live *s = (struct live *)state;
  while (count--) {
    const int16_t *played = take(s);
    float *input = s->input.signals[s->filled];
    float *sum = s->report.microphone + s->hops * COARSE + (COARSE * (s->filled + 1) - 1) / HOP;
    for (int c = 0; c < REFERENCES; c++) *input++ = (float)played[c] / 32768;
    for (int c = 0; c < MICROPHONES; c++) {
      float heard = input[c] = (float)*microphone++ / 32768;
      *sum += heard, s->report.heard += heard * heard;
    }
    if (++s->filled == HOP) cancel_hop(s), s->filled = 0, s->hops++;
    for (int c = 0; c < MICROPHONES; c++) {
      float left = s->output.signals[s->filled][c], scaled = 32768 * left;
      s->report.left += left * left;
      *output++ = (int16_t)rintf(scaled < 32767 ? scaled > -32768 ? scaled : -32768 : 32767);
    }
    if (count && s->hops < PERIOD) continue;
    s->report.queued = (float)((s->rewound + distance(s->read, LOAD(s->written))) / HOP);
    if (s->report.queued < s->report.spare) s->report.spare = s->report.queued;
    if (s->hops == PERIOD) end_period(s), s->hops = 0;
  }
}

void ${name}_clear_playback(void *state) {
  struct live *s = (struct live *)state;
  s->rewound = 0;
  STORE(s->read, LOAD(s->written));
}

float ${name}_delay(const void *state) {
  return (float)LOAD(((const struct live *)state)->delay) * HOP / ${NAME}_SAMPLE_RATE;
}

size_t ${name}_realignments(const void *state) {
  return LOAD(((const struct live *)state)->realignments);
}
