#include "layout.h"

#include <string.h>

#include "built.h"
#include "system.h"

enum { NUMBER, OWN, CONSTANTS, TABLES, BASES };

typedef struct {
    bool (*fill)(const kernel_set *kernels, const float *table, int64_t length);
    size_t place, size;
} computed_table;

#include "layouts.h" /* `layouts` and `tables` */

#define COUNT(array) (sizeof(array) / sizeof *(array))

alignas(CACHE_LINE) static const unsigned char constants[] = {
#embed "constants.bin"
};

/* A table is computed for the first stream that needs it, and never changes after that. */
alignas(CACHE_LINE) static char table_memory[TABLES_SIZE];
static bool is_computed[COUNT(tables)];
static mutex computing = UNLOCKED;

const layout *rtaec_find_layout(int sample_rate, int loudspeakers, int microphones, const char *preset) {
    for (const layout *form = layouts; form < layouts + COUNT(layouts); form++) {
        if (form->sample_rate == sample_rate && form->loudspeakers == loudspeakers &&
            form->microphones == microphones && strcmp(form->preset, preset) == 0) {
            return form;
        }
    }
    return NULL;
}

static void compute_tables(const layout *form, const kernel_set *kernels) {
    lock(&computing);
    for (size_t i = 0; i < form->table_count; i++) {
        const computed_table *table = &tables[form->tables[i]];
        if (!is_computed[form->tables[i]]) {
            table->fill(kernels, (float *)(table_memory + table->place), table->size / sizeof(float));
            is_computed[form->tables[i]] = true;
        }
    }
    unlock(&computing);
}

void rtaec_lay_out(const layout *form, const kernel_set *kernels, char *memory) {
    compute_tables(form, kernels);
    memset(memory, 0, form->used_size); /* the system supplies the pages now, and not to the audio thread */

    int64_t *slots = (int64_t *)memory;
    int64_t last[BASES] = {
        [OWN] = (uintptr_t)memory,
        [CONSTANTS] = (uintptr_t)constants,
        [TABLES] = (uintptr_t)table_memory,
    };
    for (size_t i = 0; i < form->slot_count; i++) {
        if (form->bases[i] == NUMBER) {
            slots[i] = form->slots[i];
        } else {
            last[form->bases[i]] += form->slots[i];
            slots[i] = last[form->bases[i]];
        }
    }
    for (const layout_copy *copy = form->copies; copy < form->copies + form->copy_count; copy++) {
        memcpy(memory + copy->to, constants + copy->from, copy->size);
    }
}
