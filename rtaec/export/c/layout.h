/* A layout is the state of a new stream, as Python has built it, in a form that can be put at any address.
 * rtaec/jit/relocation.py describes it. */
#ifndef RTAEC_LAYOUT_H
#define RTAEC_LAYOUT_H

#include <stddef.h>
#include <stdint.h>

#include "kernels.h"

typedef struct {
    uint32_t to, from, size; /* bytes into the stream's memory, from the constants */
} layout_copy;

typedef struct {
    int sample_rate, loudspeakers, microphones, outputs;
    const char *preset;
    size_t size;      /* of a stream's memory */
    size_t used_size; /* its start; the rest is room that a stream may never need */
    const int64_t *slots;
    const uint8_t *bases;
    size_t slot_count;
    const layout_copy *copies;
    size_t copy_count;
    const uint32_t *tables;
    size_t table_count;
} layout;

/* NULL if it is not built in. */
const layout *rtaec_find_layout(int sample_rate, int loudspeakers, int microphones, const char *preset);

/* Turn `size` bytes of zeros, which start on a cache line, into a new stream. */
void rtaec_lay_out(const layout *form, const kernel_set *kernels, char *memory);

#endif
