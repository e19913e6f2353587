/* What JavaScript needs beside the canceller's own functions: memory, and the header's numbers. */
#include <stdlib.h>

#include "canceller.h"

#define EXPORT(name) __attribute__((export_name(#name))) name

int EXPORT(block)(void) { return CANCELLER_BLOCK; }
int EXPORT(latency)(void) { return CANCELLER_LATENCY; }
int EXPORT(capture_latency)(void) { return CANCELLER_CAPTURE_LATENCY; }
int EXPORT(sample_rate)(void) { return CANCELLER_SAMPLE_RATE; }
void *EXPORT(allocate)(size_t bytes) { return malloc(bytes); }
