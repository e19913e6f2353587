size_t ${name}_state_size(void) { return sizeof(struct memory); }

void ${name}_init(void *state) { start((struct memory *)state); }

void ${name}_step(void *state, const float *input, float *output) {
  run((struct memory *)state, input, output);
}
