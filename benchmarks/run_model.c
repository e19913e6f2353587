/* Runs an exported model named "plant" from standard input to standard output, on raw floats.
   With an argument, it writes there the CPU seconds that each call took, as doubles.
   With --size, it prints the bytes of a state instead. */
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "plant.h"

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int main(int count, char **arguments) {
  float input[PLANT_BLOCK * PLANT_INPUTS], output[PLANT_BLOCK * PLANT_OUTPUTS];
  if (count > 1 && !strcmp(arguments[1], "--size")) return printf("%zu", plant_state_size()) < 0;
  FILE *times = count > 1 ? fopen(arguments[1], "wb") : NULL;
  void *state = malloc(plant_state_size());
  if (!state) return 1;
  memset(state, 0xff, plant_state_size()); /* A model must not count on clean memory. */
  plant_init(state);
  while (fread(input, sizeof input, 1, stdin)) {
    double start = now();
    plant_step(state, input, output);
    double seconds = now() - start;
    fwrite(output, sizeof output, 1, stdout);
    if (times) fwrite(&seconds, sizeof seconds, 1, times);
  }
  free(state);
  return times && fclose(times);
}
