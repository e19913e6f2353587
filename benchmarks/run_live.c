/* Makes the calls of `play` and `capture` that standard input lists, on a canceller named "plant".
   Each is two 32-bit integers (1 to capture or 0 to play, and the count), and then the samples.
   It writes the output, and then six doubles. With an argument, each kind of call has a thread. */
#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "plant.h"

enum { PLAY, CAPTURE, BOTH, HEAD_START = 2 }; /* Playback may run so many captures ahead. */

static void *state;
static char *script;
static size_t size, refused;
static int done[2];
static double seconds, slowest;

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* The threads keep pace by relaxed atomics, which order nothing, so a sanitizer sees every race. */
static void *perform(void *role) {
  int own = *(int *)role, seen[2] = {0, 0};
  for (size_t at = 0; at < size;) {
    int32_t head[2];
    memcpy(head, script + at, sizeof head);
    int kind = head[0], due = seen[!kind] - (kind == PLAY ? HEAD_START : 0);
    size_t count = (size_t)head[1], width = 2 * (kind == PLAY ? PLANT_REFERENCES : PLANT_OUTPUTS);
    int16_t *samples = (int16_t *)(script + at + sizeof head);
    at += sizeof head + count * width, seen[kind]++;
    if (own == !kind) continue;
    while (__atomic_load_n(done + !kind, __ATOMIC_RELAXED) < due) sched_yield();
    if (kind == PLAY) {
      refused += count - plant_play(state, samples, count);
      (void)plant_delay(state), (void)plant_realignments(state);
    } else {
      double start = now();
      plant_capture(state, samples, samples, count);
      double took = now() - start;
      seconds += took, slowest = took > slowest ? took : slowest;
      fwrite(samples, width, count, stdout);
    }
    __atomic_store_n(done + kind, seen[kind], __ATOMIC_RELAXED);
  }
  return NULL;
}

int main(int count, char **arguments) {
  for (size_t room = 1 << 20; !feof(stdin); room *= 2) {
    if (!(script = realloc(script, room))) return 1;
    size += fread(script + size, 1, room - size, stdin);
  }
  if (!(state = malloc(plant_state_size()))) return 1;
  memset(state, 0xff, plant_state_size()); /* It must not count on clean memory. */
  plant_init(state);

  int roles[] = {PLAY, CAPTURE, BOTH}, apart = count > 1 && arguments[1];
  pthread_t player;
  if (apart && pthread_create(&player, NULL, perform, roles + PLAY)) return 1;
  perform(roles + (apart ? CAPTURE : BOTH));
  if (apart) pthread_join(player, NULL);
  double status[] = {PLANT_CAPTURE_LATENCY, (double)plant_realignments(state), plant_delay(state),
                     (double)refused,       seconds,                           slowest};
  fwrite(status, sizeof status, 1, stdout);
  free(state), free(script);
  return 0;
}
