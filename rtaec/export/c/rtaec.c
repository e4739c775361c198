/* The functions of rtaec.h. They check arguments and own memory; the kernels do all the rest. */
#include "system.h" /* first, since it defines RTAEC_API */

#include "rtaec.h"

#include <string.h>

#include "built.h"
#include "kernels.h"
#include "layout.h"

enum {
    MOST_FRAMES = 1 << 30, /* six hours at 48 kHz; more is a negative number, or no count at all */
    FLUSH_SAMPLES = 1024,  /* converted at a time, on the stack */
};

struct rtaec {
    const kernel_set *kernels;
    const layout *form;
    void *pages;
    void *stream;    /* the first cache line of `pages` */
    int64_t flushed; /* frames, by a flush that has run out of room */
    mutex producing; /* held while the inbox of the far end is written, and for the next three */
    int table_rate;  /* the rate that `table` resamples from, or 0 */
    int64_t table_size;
    float *table;
};

const char *rtaec_version(void) { return VERSION; }

const char *rtaec_status_text(rtaec_status status) {
    switch (status) {
    case RTAEC_OK:
        return "no error has occurred";
    case RTAEC_NULL_POINTER:
        return "a pointer is null; only the preset and the far end of rtaec_process may be";
    case RTAEC_NO_MEMORY:
        return "there is not enough memory; destroy other streams, or queue less at a time";
    case RTAEC_BAD_RATE:
        return "the sample rate is out of range; give " RATES_TEXT;
    case RTAEC_BAD_CHANNELS:
        return "the number of channels is out of range; give " CHANNELS_TEXT;
    case RTAEC_NO_LAYOUT:
        return "that layout is not built in; this library holds " LAYOUTS_TEXT ". Export another with: rtaec export c "
               "-o DIR --rate HZ --loudspeakers N --microphones N --preset NAME, and create it as the default preset";
    case RTAEC_TOO_MANY_FRAMES:
        return "the count of frames is above 2^30; check that it is not negative, or split the audio";
    case RTAEC_QUEUE_FULL:
        return "the far end's queue holds " QUEUE_TEXT " at most; keep calling rtaec_process, which takes audio out, "
               "queue the rest later, or call rtaec_clear_far_end";
    case RTAEC_MIXED_FAR_ENDS:
        return "a capture already holds what is played, so either feed or queue the far end, or reset between them";
    case RTAEC_UNKNOWN_KEY:
        return "there is no such setting; choose from " SETTINGS_TEXT;
    case RTAEC_BAD_VALUE:
        return "the value is out of range; the settings are " SETTINGS_TEXT;
    case RTAEC_NOT_FOR_PAPER:
        return "the paper preset cannot take a queued or captured far end, or agc_dbfs; export another preset";
    case RTAEC_INTERNAL_ERROR:
        return "a kernel has failed, which is a fault in rtaec; reset the stream, and report it";
    }
    return "that is not a status of this release of rtaec";
}

static size_t pages_size(const layout *form) { return form->size + CACHE_LINE; }

rtaec_status rtaec_create(int sample_rate, int loudspeakers, int microphones, const char *preset, rtaec **out) {
    if (!out) {
        return RTAEC_NULL_POINTER;
    }
    *out = NULL;
    if (sample_rate < LOWEST_RATE || sample_rate > HIGHEST_RATE) {
        return RTAEC_BAD_RATE;
    }
    if (loudspeakers < 1 || loudspeakers > MOST_CHANNELS || microphones < 1 || microphones > MOST_CHANNELS) {
        return RTAEC_BAD_CHANNELS;
    }
    const layout *form = rtaec_find_layout(sample_rate, loudspeakers, microphones, preset ? preset : "default");
    if (!form) {
        return RTAEC_NO_LAYOUT;
    }
    rtaec *aec = malloc(sizeof *aec);
    char *pages = aec ? take_pages(pages_size(form)) : NULL;
    if (!pages) {
        free(aec);
        return RTAEC_NO_MEMORY;
    }
    *aec = (rtaec){
        .kernels = &kernel_sets[processor_level()],
        .form = form,
        .pages = pages,
        .stream = pages + -(uintptr_t)pages % CACHE_LINE,
        .producing = UNLOCKED,
    };
    rtaec_lay_out(form, aec->kernels, aec->stream);
    *out = aec;
    return RTAEC_OK;
}

/* The memory that the inbox has moved out of. The caller holds `producing`. */
static void free_spent_room(rtaec *aec) {
    int64_t address;
    while (call_spent_room(aec->kernels, &address, aec->stream) && address) {
        free((void *)(uintptr_t)address);
    }
}

void rtaec_reset(rtaec *aec) {
    if (!aec) {
        return;
    }
    lock(&aec->producing);
    call_reset(aec->kernels, aec->stream);
    free_spent_room(aec);
    unlock(&aec->producing);
    aec->flushed = 0;
}

void rtaec_destroy(rtaec *aec) {
    if (!aec) {
        return;
    }
    rtaec_reset(aec);
    return_pages(aec->pages, pages_size(aec->form));
    free(aec->table);
    free(aec);
}

static rtaec_status check_process(const rtaec *aec, const void *mic, const void *out, size_t frames) {
    if (!aec || (frames && (!mic || !out))) {
        return RTAEC_NULL_POINTER;
    }
    return frames > MOST_FRAMES ? RTAEC_TOO_MANY_FRAMES : RTAEC_OK;
}

rtaec_status rtaec_process_f32(rtaec *aec, const float *mic, const float *far_end, float *out, size_t frames) {
    rtaec_status status = check_process(aec, mic, out, frames);
    if (status != RTAEC_OK || !frames) {
        return status;
    }
    const layout *form = aec->form;
    aec->flushed = 0;
    bool done = call_process(aec->kernels, aec->stream, mic, frames, form->microphones, far_end, far_end ? frames : 0,
                             form->loudspeakers, out, frames, form->outputs);
    return done ? RTAEC_OK : RTAEC_INTERNAL_ERROR;
}

rtaec_status rtaec_process_s16(rtaec *aec, const int16_t *mic, const int16_t *far_end, int16_t *out, size_t frames) {
    rtaec_status status = check_process(aec, mic, out, frames);
    if (status != RTAEC_OK || !frames) {
        return status;
    }
    const layout *form = aec->form;
    int64_t count = frames;
    aec->flushed = 0;
    bool done = call_process_pcm(aec->kernels, aec->stream, mic, count * form->microphones, far_end,
                                 far_end ? count * form->loudspeakers : 0, out, count * form->outputs);
    return done ? RTAEC_OK : RTAEC_INTERNAL_ERROR;
}

size_t rtaec_flush_f32(rtaec *aec, float *out, size_t room) {
    if (!aec || !out || !room) {
        return 0;
    }
    int64_t written = 0, most = room < MOST_FRAMES ? room : MOST_FRAMES;
    call_flush(aec->kernels, &written, aec->stream, out, most, aec->form->outputs, aec->flushed);
    aec->flushed = written == most ? aec->flushed + written : 0;
    return written;
}

size_t rtaec_flush_s16(rtaec *aec, int16_t *out, size_t room) {
    if (!aec || !out) {
        return 0;
    }
    float samples[FLUSH_SAMPLES];
    size_t outputs = aec->form->outputs, most = FLUSH_SAMPLES / outputs, done = 0;
    while (done < room) {
        size_t wanted = room - done < most ? room - done : most;
        size_t written = rtaec_flush_f32(aec, samples, wanted);
        call_narrow(aec->kernels, samples, written * outputs, out + done * outputs, written * outputs);
        done += written;
        if (written < wanted) {
            break;
        }
    }
    return done;
}

static float *take_floats(int64_t count) {
    return (uint64_t)count > SIZE_MAX / sizeof(float) ? NULL : malloc(count * sizeof(float));
}

/* The caller holds `producing`. */
static rtaec_status prepare_table(rtaec *aec, int sample_rate) {
    if (aec->table_rate == sample_rate) {
        return RTAEC_OK;
    }
    int64_t size = 0;
    float *table = NULL;
    call_table_size(aec->kernels, &size, sample_rate, aec->form->sample_rate);
    if (size) {
        if (!(table = take_floats(size))) {
            return RTAEC_NO_MEMORY;
        }
        call_fill_table(aec->kernels, sample_rate, aec->form->sample_rate, table, size);
    }
    free(aec->table);
    aec->table = table;
    aec->table_size = size;
    aec->table_rate = sample_rate;
    return RTAEC_OK;
}

/* The kernel asks for more room until it has enough. The caller holds `producing`. */
static rtaec_status offer(rtaec *aec, int kind, const float *audio, size_t frames, int sample_rate) {
    int64_t answer;
    while (call_hand_over(aec->kernels, &answer, aec->stream, kind, audio, frames, aec->form->loudspeakers, sample_rate,
                          aec->table, aec->table_size)) {
        switch (answer) {
        case 0:
            return RTAEC_OK;
        case TOO_MUCH:
            return RTAEC_QUEUE_FULL;
        case OTHER_KIND:
            return RTAEC_MIXED_FAR_ENDS;
        case NO_INBOX:
            return RTAEC_NOT_FOR_PAPER;
        }
        float *room = take_floats(answer);
        if (!room) {
            return RTAEC_NO_MEMORY;
        }
        call_give_room(aec->kernels, aec->stream, room, answer);
    }
    return RTAEC_INTERNAL_ERROR;
}

static rtaec_status check_far_end(const rtaec *aec, int kind, const void *audio, size_t frames, int sample_rate) {
    if (!aec || (frames && !audio)) {
        return RTAEC_NULL_POINTER;
    }
    if (sample_rate < LOWEST_FAR_END_RATE || sample_rate > HIGHEST_FAR_END_RATE) {
        return RTAEC_BAD_RATE;
    }
    if (frames > MOST_FRAMES) {
        return RTAEC_TOO_MANY_FRAMES;
    }
    return kind == QUEUED && frames > (size_t)QUEUE_S * sample_rate ? RTAEC_QUEUE_FULL : RTAEC_OK;
}

static rtaec_status hand_over_f32(rtaec *aec, int kind, const float *audio, size_t frames, int sample_rate) {
    rtaec_status status = check_far_end(aec, kind, audio, frames, sample_rate);
    if (status != RTAEC_OK || !frames) {
        return status;
    }
    lock(&aec->producing);
    status = prepare_table(aec, sample_rate);
    if (status == RTAEC_OK) {
        status = offer(aec, kind, audio, frames, sample_rate);
    }
    free_spent_room(aec);
    unlock(&aec->producing);
    return status;
}

static rtaec_status hand_over_s16(rtaec *aec, int kind, const int16_t *audio, size_t frames, int sample_rate) {
    rtaec_status status = check_far_end(aec, kind, audio, frames, sample_rate);
    if (status != RTAEC_OK || !frames) {
        return status;
    }
    int64_t count = (int64_t)frames * aec->form->loudspeakers;
    float *samples = take_floats(count);
    if (!samples) {
        return RTAEC_NO_MEMORY;
    }
    call_widen(aec->kernels, audio, count, samples, count);
    status = hand_over_f32(aec, kind, samples, frames, sample_rate);
    free(samples);
    return status;
}

rtaec_status rtaec_queue_far_end_f32(rtaec *aec, const float *audio, size_t frames, int sample_rate) {
    return hand_over_f32(aec, QUEUED, audio, frames, sample_rate);
}

rtaec_status rtaec_queue_far_end_s16(rtaec *aec, const int16_t *audio, size_t frames, int sample_rate) {
    return hand_over_s16(aec, QUEUED, audio, frames, sample_rate);
}

rtaec_status rtaec_feed_far_end_f32(rtaec *aec, const float *audio, size_t frames, int sample_rate) {
    return hand_over_f32(aec, CAPTURED, audio, frames, sample_rate);
}

rtaec_status rtaec_feed_far_end_s16(rtaec *aec, const int16_t *audio, size_t frames, int sample_rate) {
    return hand_over_s16(aec, CAPTURED, audio, frames, sample_rate);
}

double rtaec_clear_far_end(rtaec *aec) {
    double sounded_s = 0;
    if (aec) {
        lock(&aec->producing);
        call_clear_far_end(aec->kernels, &sounded_s, aec->stream);
        free_spent_room(aec);
        unlock(&aec->producing);
    }
    return sounded_s;
}

rtaec_status rtaec_set(rtaec *aec, const char *key, double value) {
    static const char *const keys[] = {SETTING_KEYS};
    if (!aec || !key) {
        return RTAEC_NULL_POINTER;
    }
    for (size_t number = 0; number < sizeof keys / sizeof *keys; number++) {
        int64_t answer;
        if (strcmp(key, keys[number]) != 0) {
            continue;
        }
        if (!call_change_setting(aec->kernels, &answer, aec->stream, number, value)) {
            return RTAEC_INTERNAL_ERROR;
        }
        if (answer == NOT_FOR_PAPER) {
            return RTAEC_NOT_FOR_PAPER;
        }
        return answer == OUT_OF_RANGE ? RTAEC_BAD_VALUE : RTAEC_OK;
    }
    return RTAEC_UNKNOWN_KEY;
}

size_t rtaec_latency(const rtaec *aec) {
    int64_t frames = 0;
    if (aec) {
        call_latency(aec->kernels, &frames, aec->stream);
    }
    return frames;
}

int rtaec_output_channels(const rtaec *aec) { return aec ? aec->form->outputs : 0; }

bool rtaec_talking(const rtaec *aec) {
    uint8_t talking = false;
    if (aec) {
        call_is_talking(aec->kernels, &talking, aec->stream);
    }
    return talking;
}

void rtaec_get_stats(rtaec *aec, rtaec_stats *out, size_t size) {
    if (!out) {
        return;
    }
    double readings[READINGS] = {0};
    int64_t warnings = 0;
    if (aec) {
        call_take_readings(aec->kernels, &warnings, aec->stream, readings);
    }
    rtaec_stats stats = {
        .seconds = readings[READING_SECONDS],
        .erle_db = readings[READING_ERLE_DB],
        .linear_erle_db = readings[READING_LINEAR_ERLE_DB],
        .delay_ms = readings[READING_DELAY_MS],
        .drift_ppm = readings[READING_DRIFT_PPM],
        .convergence = readings[READING_CONVERGENCE],
        .near_end_activity = readings[READING_NEAR_END_ACTIVITY],
        .mic_dbfs = readings[READING_MIC_DBFS],
        .far_end_dbfs = readings[READING_FAR_END_DBFS],
        .output_dbfs = readings[READING_OUTPUT_DBFS],
        .bank_benefit_db = readings[READING_BANK_BENEFIT_DB],
        .clipped_samples = readings[READING_CLIPPED_SAMPLES],
        .warnings = warnings,
        .talking = readings[READING_TALKING],
        .bank_helping = readings[READING_BANK_HELPING],
    };
    memset(out, 0, size); /* for a program that knows a longer record */
    memcpy(out, &stats, size < sizeof stats ? size : sizeof stats);
}

#if defined(__wasm__)
/* For the JavaScript: memory to pass audio in, and as JSON what it needs to know to word an error. */
RTAEC_API void *rtaec_allocate(size_t size) { return malloc(size); }
RTAEC_API void rtaec_free(void *memory) { free(memory); }
RTAEC_API const char *rtaec_description(void) { return DESCRIPTION; }
#endif
