
/* For a live program, in place of ${name}_step. Samples are interleaved 16-bit PCM, in chunks of
   any size, and a count is of samples in each channel. One thread may play while another captures,
   and neither ever waits. */
#define ${NAME}_REFERENCES ${references} /* channels of playback */
#define ${NAME}_QUEUE ${queue} /* samples of playback that can wait */
#define ${NAME}_CAPTURE_LATENCY ${capture_latency} /* samples by which capture's output is late */

/* Queues what the loudspeakers are about to play. Returns how many samples there was room for. */
size_t ${name}_play(void *state, const int16_t *samples, size_t count);

/* Takes the echo out of OUTPUTS microphones. Each sample uses one of the queue, or silence if there
   is none, and a queue that falls out of step is put right. `output` may be `microphone`. */
void ${name}_capture(void *state, const int16_t *microphone, int16_t *output, size_t count);

/* Drops the queue, when playback is cut short. Call it from the thread that captures. */
void ${name}_clear_playback(void *state);

/* For any thread: the echo's lag at the first microphone in seconds, which is 0 until it is found,
   and how often the queue has been put right. */
float ${name}_delay(const void *state);
size_t ${name}_realignments(const void *state);
