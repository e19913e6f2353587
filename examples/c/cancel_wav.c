/* Cancels the echo in two WAV files, with the canceller as C.

     harmonium export canceller -o build --name canceller
     cc -O3 -march=native -Ibuild examples/c/cancel_wav.c build/canceller.c -lm -o cancel_wav
     ./cancel_wav reference.wav microphone.wav clean.wav

   It reads mono files of 16-bit integers or 32-bit floats, and writes floats. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "canceller.h"

#if CANCELLER_INPUTS != 2
#error "This program is for one loudspeaker and one microphone."
#endif

enum { INTEGERS = 1, FLOATS = 3, EXTENSIBLE = 0xfffe }; /* WAV's formats */

typedef struct {
  float *samples;
  size_t length;
} Sound;

static void fail(const char *path, const char *problem) {
  fprintf(stderr, "error: %s %s.\n", path, problem);
  exit(1);
}

static uint32_t number(const unsigned char *bytes, int size) {
  return size ? bytes[0] | number(bytes + 1, size - 1) << 8 : 0;
}

static void put(FILE *file, uint32_t value, int size) {
  for (; size--; value >>= 8) fputc(value & 0xff, file);
}

static Sound read_wav(const char *path) {
  unsigned char head[12], format[26] = {0};
  FILE *file = fopen(path, "rb");
  if (!file) fail(path, "cannot be opened");
  if (!fread(head, 12, 1, file) || memcmp(head, "RIFF", 4) || memcmp(head + 8, "WAVE", 4))
    fail(path, "is no WAV file");
  for (;;) {
    if (!fread(head, 8, 1, file)) fail(path, "has no samples");
    if (!memcmp(head, "data", 4)) break;
    size_t size = number(head + 4, 4), used = 0;
    if (!memcmp(head, "fmt ", 4)) used = fread(format, 1, size < 26 ? size : 26, file);
    fseek(file, (long)(size + size % 2 - used), SEEK_CUR);
  }
  uint32_t kind = number(format + (number(format, 2) == EXTENSIBLE ? 24 : 0), 2);
  int width = (int)number(format + 14, 2) / 8;
  if (number(format + 2, 2) != 1 || !(width == 2 ? kind == INTEGERS : width == 4 && kind == FLOATS))
    fail(path, "is not mono, in 16-bit integers or 32-bit floats: convert it");
  if (number(format + 4, 4) != CANCELLER_SAMPLE_RATE)
    fail(path, "is at another rate than the canceller: export one with --sample-rate");

  size_t most = number(head + 4, 4) / (size_t)width;
  Sound sound = {calloc(most + 1, sizeof(float)), 0};
  if (!sound.samples) fail(path, "is too long");
  for (; sound.length < most && fread(head, (size_t)width, 1, file); sound.length++) {
    uint32_t bits = number(head, width);
    if (kind == FLOATS) memcpy(sound.samples + sound.length, &bits, sizeof bits);
    else sound.samples[sound.length] = (float)(bits ^ 0x8000) / 0x8000 - 1;
  }
  fclose(file);
  return sound;
}

static void write_wav(const char *path, Sound sound) {
  uint32_t size = 4 * (uint32_t)sound.length, bits;
  FILE *file = fopen(path, "wb");
  if (!file) fail(path, "cannot be written");
  fputs("RIFF", file), put(file, 36 + size, 4), fputs("WAVEfmt ", file), put(file, 16, 4);
  put(file, FLOATS, 2), put(file, 1, 2), put(file, CANCELLER_SAMPLE_RATE, 4);
  put(file, 4 * CANCELLER_SAMPLE_RATE, 4), put(file, 4, 2), put(file, 32, 2);
  fputs("data", file), put(file, size, 4);
  for (size_t n = 0; n < sound.length; n++) memcpy(&bits, sound.samples + n, 4), put(file, bits, 4);
  if (ferror(file) || fclose(file)) fail(path, "cannot be written");
}

int main(int count, char **paths) {
  if (count != 4) fail(paths[0], "takes three files: reference, microphone and output");
  Sound reference = read_wav(paths[1]), sound = read_wav(paths[2]);
  void *state = malloc(canceller_state_size());
  if (!state) fail(paths[0], "has too little memory");
  canceller_init(state);

  /* The output is late, so silence follows the input, and each sample goes back to its place. */
  for (size_t start = 0; start < sound.length + CANCELLER_LATENCY; start += CANCELLER_BLOCK) {
    float input[CANCELLER_BLOCK * CANCELLER_INPUTS], output[CANCELLER_BLOCK];
    for (size_t i = 0, n = start; i < CANCELLER_BLOCK; i++, n++) {
      input[2 * i] = n < reference.length ? reference.samples[n] : 0;
      input[2 * i + 1] = n < sound.length ? sound.samples[n] : 0;
    }
    canceller_step(state, input, output);
    for (size_t i = 0, n = start; i < CANCELLER_BLOCK; i++, n++)
      if (n >= CANCELLER_LATENCY && n < sound.length + CANCELLER_LATENCY)
        sound.samples[n - CANCELLER_LATENCY] = output[i];
  }
  write_wav(paths[3], sound);
  free(state), free(reference.samples), free(sound.samples);
  return 0;
}
