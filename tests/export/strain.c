/* Strains the static library: strain random SEED CALLS | race | starve | refuse
 *
 * It is linked with --wrap for each function below, so it sees what the library asks of the system, and can deny it. */
#include <fenv.h>
#include <math.h>
#include <pthread.h>
#include <rtaec.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define EXPECT(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))
#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { RATE = 16000, STEP = 160 };

static _Thread_local bool in_real_time;
static _Thread_local long until_denial = -1; /* allocations that still succeed */
static atomic_long held;                     /* blocks and mappings */

void *__real_malloc(size_t), __real_free(void *), *__real_mmap(void *, size_t, int, int, int, off_t);
int __real_munmap(void *, size_t), __real_pthread_mutex_lock(pthread_mutex_t *);

static bool grants(void) {
    EXPECT(!in_real_time);
    bool granted = until_denial-- != 0;
    held += granted;
    return granted;
}

void *__wrap_malloc(size_t size) { return grants() ? __real_malloc(size) : NULL; }

void *__wrap_mmap(void *at, size_t size, int access, int flags, int file, off_t offset) {
    return grants() ? __real_mmap(at, size, access, flags, file, offset) : MAP_FAILED;
}

void __wrap_free(void *memory) {
    EXPECT(!in_real_time);
    held -= memory != NULL;
    __real_free(memory);
}

int __wrap_munmap(void *at, size_t size) {
    EXPECT(!in_real_time);
    held--;
    return __real_munmap(at, size);
}

int __wrap_pthread_mutex_lock(pthread_mutex_t *mutex) {
    EXPECT(!in_real_time);
    return __real_pthread_mutex_lock(mutex);
}

static unsigned below(unsigned *seed, unsigned limit) { return (unsigned)rand_r(seed) % limit; }

static float noise(unsigned *seed) { return below(seed, 2001) / 10000.0f - 0.1f; }

/* Exactly as long as is needed, so that Valgrind sees a step beyond it. */
static void *audio(unsigned *seed, size_t samples, bool is_s16) {
    static const float odd[] = {NAN, INFINITY, -1e30f, 1e-42f};
    void *memory = malloc(samples * (is_s16 ? sizeof(int16_t) : sizeof(float)));
    for (size_t i = 0; i < samples; i++) {
        if (is_s16) {
            ((int16_t *)memory)[i] = (int16_t)(32768 * noise(seed));
        } else {
            ((float *)memory)[i] = below(seed, 5000) ? noise(seed) : odd[below(seed, COUNT(odd))];
        }
    }
    return memory;
}

static void process_at_random(rtaec *aec, unsigned *seed, size_t loudspeakers, bool is_paired) {
    size_t frames = below(seed, 1500);
    bool is_s16 = below(seed, 2);
    void *mic = audio(seed, frames, is_s16), *far_end = is_paired ? audio(seed, frames * loudspeakers, is_s16) : NULL;
    rtaec_stats stats;
    in_real_time = true;
    EXPECT(RTAEC_OK == (is_s16 ? rtaec_process_s16(aec, mic, far_end, mic, frames)
                               : rtaec_process_f32(aec, mic, far_end, mic, frames)));
    rtaec_get_stats(aec, &stats, sizeof stats);
    EXPECT(stats.talking == rtaec_talking(aec) && rtaec_latency(aec) > 0);
    EXPECT(rtaec_set(aec, "denoise_db", below(seed, 3) * 10) == RTAEC_OK);
    in_real_time = false;
    EXPECT(isfinite(stats.erle_db) && !(stats.warnings & RTAEC_WARN_INTERNAL_FAULT));
    for (size_t i = 0; i < frames && !is_s16; i++) {
        EXPECT(isfinite(((float *)mic)[i]));
    }
    free(mic);
    free(far_end);
}

static void hand_over_at_random(rtaec *aec, unsigned *seed, size_t loudspeakers, bool is_queued) {
    static const int rates[] = {1000, 8000, 16000, 16000, 22050, 48000, 384000};
    size_t frames = below(seed, 8) ? below(seed, 2000) : below(seed, 20000);
    int rate = rates[below(seed, COUNT(rates))];
    bool is_s16 = below(seed, 2);
    void *piece = audio(seed, frames * loudspeakers, is_s16);
    rtaec_status status;
    if (is_s16) {
        status = (is_queued ? rtaec_queue_far_end_s16 : rtaec_feed_far_end_s16)(aec, piece, frames, rate);
    } else {
        status = (is_queued ? rtaec_queue_far_end_f32 : rtaec_feed_far_end_f32)(aec, piece, frames, rate);
    }
    EXPECT(status == RTAEC_OK || status == RTAEC_MIXED_FAR_ENDS || status == RTAEC_QUEUE_FULL);
    free(piece);
}

static void flush_at_random(rtaec *aec, unsigned *seed) {
    size_t room = below(seed, 2000);
    bool is_s16 = below(seed, 2);
    void *out = audio(seed, room, is_s16);
    in_real_time = true;
    EXPECT((is_s16 ? rtaec_flush_s16(aec, out, room) : rtaec_flush_f32(aec, out, room)) <= room);
    in_real_time = false;
    free(out);
}

static void call_at_random(unsigned seed, int calls) {
    static const int rates[] = {8000, 16000, 44100};
    rtaec *aec = NULL;
    size_t loudspeakers = 0;
    for (int call = 0; call < calls; call++) {
        unsigned choice = below(&seed, 100);
        if (!aec || choice < 2) {
            rtaec_destroy(aec);
            loudspeakers = 1 + below(&seed, 2);
            const char *preset = below(&seed, 2) ? "low-latency" : NULL;
            EXPECT(rtaec_create(rates[below(&seed, COUNT(rates))], (int)loudspeakers, 1, preset, &aec) == RTAEC_OK);
        } else if (choice < 6) {
            rtaec_reset(aec);
        } else if (choice < 12) {
            EXPECT(rtaec_clear_far_end(aec) >= 0);
        } else if (choice < 18) {
            flush_at_random(aec, &seed);
        } else if (choice < 45) {
            hand_over_at_random(aec, &seed, loudspeakers, choice % 2);
        } else {
            process_at_random(aec, &seed, loudspeakers, choice < 60);
        }
    }
    rtaec_destroy(aec);
}

static atomic_bool finished;
static atomic_long produced;

static void *produce(void *aec) {
    unsigned seed = (unsigned)produced++;
    while (!finished) {
        rtaec_stats stats;
        hand_over_at_random(aec, &seed, 1, below(&seed, 2));
        rtaec_get_stats(aec, &stats, sizeof stats);
        EXPECT(rtaec_set(aec, "agc_dbfs", below(&seed, 2) ? NAN : -20) == RTAEC_OK);
        EXPECT(below(&seed, 10) || rtaec_clear_far_end(aec) >= 0);
        produced++;
    }
    return NULL;
}

/* Two producers do all that they may, while the stream runs and is reset. */
static void race_at_random(void) {
    rtaec *aec;
    pthread_t threads[2];
    unsigned seed = 1;
    EXPECT(rtaec_create(RATE, 1, 1, NULL, &aec) == RTAEC_OK);
    for (size_t i = 0; i < COUNT(threads); i++) {
        EXPECT(pthread_create(&threads[i], NULL, produce, aec) == 0);
    }
    for (int call = 0; call < 2000 || produced < 500; call++) {
        process_at_random(aec, &seed, 1, below(&seed, 50) == 0);
        if (below(&seed, 100) == 0) {
            rtaec_reset(aec);
        }
    }
    finished = true;
    for (size_t i = 0; i < COUNT(threads); i++) {
        pthread_join(threads[i], NULL);
    }
    rtaec_destroy(aec);
}

static float reply[20 * RATE];
static atomic_size_t queued, heard;

/* In pieces, and just ahead of the stream. */
static void *queue_reply(void *aec) {
    for (; queued < COUNT(reply); queued += STEP) {
        while (queued > heard + RATE) {
            sched_yield();
        }
        EXPECT(rtaec_queue_far_end_f32(aec, reply + queued, STEP, RATE) == RTAEC_OK);
    }
    return NULL;
}

/* A piece that was lost or torn on its way would leave its echo in the output. */
static void race_a_reply(void) {
    enum { DELAY = 800 };
    rtaec *aec;
    pthread_t thread;
    unsigned seed = 2;
    double echo = 0, left = 0;
    for (size_t i = 0; i < COUNT(reply); i++) {
        reply[i] = noise(&seed);
    }
    EXPECT(rtaec_create(RATE, 1, 1, NULL, &aec) == RTAEC_OK && rtaec_set(aec, "suppression", 0) == RTAEC_OK);
    EXPECT(pthread_create(&thread, NULL, queue_reply, aec) == 0);
    for (; heard < COUNT(reply); heard += STEP) {
        float mic[STEP], out[STEP];
        while (queued < COUNT(reply) && queued < heard + RATE / 2) {
            sched_yield();
        }
        for (size_t i = 0; i < STEP; i++) {
            mic[i] = (heard + i < DELAY ? 0 : 0.5f * reply[heard + i - DELAY]) + noise(&seed) / 1000;
        }
        EXPECT(rtaec_process_f32(aec, mic, NULL, out, STEP) == RTAEC_OK);
        for (size_t i = 0; i < STEP && heard > 5 * RATE; i++) {
            echo += mic[i] * mic[i];
            left += out[i] * out[i];
        }
    }
    EXPECT(left < echo / 10000);
    pthread_join(thread, NULL);
    rtaec_destroy(aec);
}

/* Each allocation in turn is denied. The call that wanted it must say so, and must work when it is made again. */
static void starve(void) {
    static int16_t piece[10 * RATE];
    int denials = 0;
    for (bool denied = true; denied; denials += denied) {
        rtaec *aec;
        rtaec_status status;
        denied = false;
        until_denial = denials;
        for (int call = 0; call < 4; call += status == RTAEC_OK) {
            status = call ? rtaec_queue_far_end_s16(aec, piece, COUNT(piece), call * 8000)
                          : rtaec_create(RATE, 1, 1, NULL, &aec);
            EXPECT(status == RTAEC_OK || (status == RTAEC_NO_MEMORY && !denied));
            denied |= status != RTAEC_OK;
        }
        EXPECT(denied == (until_denial < 0));
        EXPECT(rtaec_process_s16(aec, piece, NULL, piece, RATE) == RTAEC_OK);
        rtaec_destroy(aec);
        EXPECT(held == 0);
    }
    EXPECT(denials >= 7);
}

static void refuse(void) {
    static float x[RATE];
    rtaec *aec, *none = (rtaec *)x;
    rtaec_stats stats;
    fesetround(FE_TOWARDZERO);
    EXPECT(rtaec_create(RATE, 1, 1, NULL, &aec) == RTAEC_OK);
    EXPECT(rtaec_create(RATE, 1, 1, NULL, NULL) == RTAEC_NULL_POINTER);
    EXPECT(rtaec_create(100, 1, 1, NULL, &none) == RTAEC_BAD_RATE && !none);
    EXPECT(rtaec_create(RATE, 0, 1, NULL, &none) == RTAEC_BAD_CHANNELS);
    EXPECT(rtaec_create(RATE, 1, 9, NULL, &none) == RTAEC_BAD_CHANNELS);
    EXPECT(rtaec_create(22050, 1, 1, NULL, &none) == RTAEC_NO_LAYOUT);
    EXPECT(rtaec_create(RATE, 1, 1, "", &none) == RTAEC_NO_LAYOUT);
    EXPECT(strstr(rtaec_status_text(RTAEC_NO_LAYOUT), "rtaec export c"));
    EXPECT(strstr(rtaec_status_text(RTAEC_NO_LAYOUT), "44100 or 48000 Hz"));
    EXPECT(rtaec_process_f32(NULL, x, x, x, 1) == RTAEC_NULL_POINTER);
    EXPECT(rtaec_process_f32(aec, x, x, NULL, 1) == RTAEC_NULL_POINTER);
    EXPECT(rtaec_process_s16(aec, NULL, NULL, NULL, 1) == RTAEC_NULL_POINTER);
    EXPECT(rtaec_process_s16(aec, NULL, NULL, NULL, 0) == RTAEC_OK);
    EXPECT(rtaec_process_f32(aec, x, x, x, (size_t)-1) == RTAEC_TOO_MANY_FRAMES);
    EXPECT(rtaec_feed_far_end_f32(aec, x, (size_t)-1, RATE) == RTAEC_TOO_MANY_FRAMES);
    EXPECT(rtaec_queue_far_end_f32(aec, x, 601 * RATE, RATE) == RTAEC_QUEUE_FULL);
    EXPECT(rtaec_queue_far_end_s16(aec, NULL, 1, RATE) == RTAEC_NULL_POINTER);
    EXPECT(rtaec_queue_far_end_f32(aec, x, 1, 999) == RTAEC_BAD_RATE);
    for (int seconds = 0; seconds < 600; seconds++) {
        EXPECT(rtaec_queue_far_end_f32(aec, x, RATE, RATE) == RTAEC_OK);
    }
    EXPECT(rtaec_queue_far_end_f32(aec, x, RATE, RATE) == RTAEC_QUEUE_FULL);
    EXPECT(rtaec_feed_far_end_f32(aec, x, 1, RATE) == RTAEC_MIXED_FAR_ENDS);
    EXPECT(rtaec_set(aec, NULL, 1) == RTAEC_NULL_POINTER && rtaec_set(aec, "tail_ms", 1) == RTAEC_UNKNOWN_KEY);
    EXPECT(rtaec_set(aec, "denoise_db", 41) == RTAEC_BAD_VALUE &&
           rtaec_set(aec, "suppression", NAN) == RTAEC_BAD_VALUE);
    for (int status = -1; status < 20; status++) {
        EXPECT(strlen(rtaec_status_text((rtaec_status)status)) > 20);
    }

    rtaec_reset(NULL);
    rtaec_destroy(NULL);
    rtaec_get_stats(aec, NULL, sizeof stats);
    EXPECT(!rtaec_latency(NULL) && !rtaec_talking(NULL) && !rtaec_output_channels(NULL) && !rtaec_clear_far_end(NULL));
    EXPECT(!rtaec_flush_f32(NULL, x, RATE) && !rtaec_flush_s16(aec, NULL, RATE));

    EXPECT(rtaec_process_f32(aec, x, x, x, RATE) == RTAEC_OK);
    stats.erle_db = 1234;
    rtaec_get_stats(aec, &stats, sizeof stats.seconds); /* as a program would that knows a shorter record */
    EXPECT(stats.seconds > 0.9 && stats.erle_db == 1234);
    volatile float least = 1e-38f;
    EXPECT(fegetround() == FE_TOWARDZERO && least / 4 > 0); /* so nothing is flushed to zero either */
    rtaec_destroy(aec);
}

int main(int count, char **arguments) {
    if (count == 4 && strcmp(arguments[1], "random") == 0) {
        call_at_random((unsigned)atoi(arguments[2]), atoi(arguments[3]));
    } else if (count == 2 && strcmp(arguments[1], "race") == 0) {
        race_at_random();
        race_a_reply();
    } else if (count == 2 && strcmp(arguments[1], "starve") == 0) {
        starve();
    } else {
        EXPECT(count == 2 && strcmp(arguments[1], "refuse") == 0);
        refuse();
    }
    EXPECT(held == 0);
    return 0;
}
