/* Written by harmonium_jax. Compile ${name}.c as C99 or later, and link with libm.

${description}
*/
#ifndef ${NAME}_HARMONIUM_H
#define ${NAME}_HARMONIUM_H

#include <stddef.h>
#include <stdint.h>

#define ${NAME}_BLOCK ${block} /* samples in each call */
#define ${NAME}_INPUTS ${inputs}
#define ${NAME}_OUTPUTS ${outputs}
#define ${NAME}_LATENCY ${latency} /* samples by which the output is late */
${rate}
#ifdef __cplusplus
extern "C" {
#endif

/* The bytes that one instance needs. Any memory from malloc will do. */
size_t ${name}_state_size(void);

/* Starts an instance, or starts it again. */
void ${name}_init(void *state);

/* Takes BLOCK samples of INPUTS interleaved channels, and gives as many of OUTPUTS. */
void ${name}_step(void *state, const float *input, float *output);
${declarations}
#ifdef __cplusplus
}
#endif

#endif
