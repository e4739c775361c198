/* rtaec: a real-time acoustic echo canceller. MIT licence.
 *
 * It removes what the loudspeakers play (the far end) from the microphone, and keeps the local voice:
 *
 *     rtaec *aec;
 *     rtaec_status status = rtaec_create(16000, 1, 1, NULL, &aec);
 *     if (status != RTAEC_OK) {
 *         fprintf(stderr, "%s\n", rtaec_status_text(status));
 *         return 1;
 *     }
 *     int16_t mic[160], played[160];
 *     while (record_and_play(mic, played, 160)) {
 *         rtaec_process_s16(aec, mic, played, mic, 160);
 *         send_to_the_other_side(mic, 160);
 *     }
 *     rtaec_destroy(aec);
 *
 * Audio is interleaved, and a frame is one sample of each channel. Full scale is 1 in the _f32 functions, and 32768 in
 * their _s16 twins. NaN and infinity count as silence.
 *
 * One thread at a time may call a stream's process, flush and reset. The functions marked "any thread" may run beside
 * those, and beside each other. Nothing may run beside destroy. Streams are independent of each other.
 *
 * No function prints, aborts or changes the floating-point mode. A call that is refused changes nothing. Given a null
 * stream, a function that has no status does nothing, and returns zero. Later releases only add to this header.
 */
#ifndef RTAEC_H
#define RTAEC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifndef RTAEC_API
#define RTAEC_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct rtaec rtaec;

typedef enum {
    RTAEC_OK = 0,
    RTAEC_NULL_POINTER = 1,
    RTAEC_NO_MEMORY = 2,
    RTAEC_BAD_RATE = 3,        /* a stream takes 8 to 192 kHz, and a queued or fed far end 1 to 384 kHz */
    RTAEC_BAD_CHANNELS = 4,    /* a stream takes 1 to 8 loudspeakers, and 1 to 8 microphones */
    RTAEC_NO_LAYOUT = 5,       /* this library was exported without that rate, those channels or that preset */
    RTAEC_TOO_MANY_FRAMES = 6, /* more than 2^30 in one call */
    RTAEC_QUEUE_FULL = 7,      /* more than 600 s would be waiting */
    RTAEC_MIXED_FAR_ENDS = 8,  /* queue and feed, with no reset between them */
    RTAEC_UNKNOWN_KEY = 9,
    RTAEC_BAD_VALUE = 10,
    RTAEC_NOT_FOR_PAPER = 11, /* an export of the paper preset has no queue, feed or agc_dbfs */
    RTAEC_INTERNAL_ERROR = 12 /* a fault in rtaec; reset the stream */
} rtaec_status;

/* A sentence that names the cause and what to try. Like the version, it stays valid and is not to be freed. */
RTAEC_API const char *rtaec_status_text(rtaec_status status);
RTAEC_API const char *rtaec_version(void);

/* ---- A stream ---- */

/* `preset` is "default", "low-latency", or NULL for the default. Only the layouts that `rtaec export c` has built in
 * can be made; the text of RTAEC_NO_LAYOUT lists them. On failure, *out is NULL. */
RTAEC_API rtaec_status rtaec_create(int sample_rate, int loudspeakers, int microphones, const char *preset,
                                    rtaec **out);
RTAEC_API void rtaec_destroy(rtaec *aec);

/* Clean the next frames, any number of them. `far_end` is what was played while `mic` was recorded: zeros while nothing
 * plays, or NULL to use what was queued or fed. `out` may be `mic`, and gets as many frames, rtaec_latency() late.
 * These never allocate, lock or call the system, so they suit an audio callback. */
RTAEC_API rtaec_status rtaec_process_f32(rtaec *aec, const float *mic, const float *far_end, float *out, size_t frames);
RTAEC_API rtaec_status rtaec_process_s16(rtaec *aec, const int16_t *mic, const int16_t *far_end, int16_t *out,
                                         size_t frames);

/* At the end of a stream, get the last rtaec_latency() frames. Returns the frames written. If that is all of `room`,
 * the next call goes on with the rest. */
RTAEC_API size_t rtaec_flush_f32(rtaec *aec, float *out, size_t room);
RTAEC_API size_t rtaec_flush_s16(rtaec *aec, int16_t *out, size_t room);

/* Forget the stream so far, and all that was queued or fed. What rtaec_set() has changed stays. It may lock. */
RTAEC_API void rtaec_reset(rtaec *aec);

/* ---- A far end that does not come with the microphone. Any thread; these lock, and may allocate ---- */

/* Hand over what is about to be played, such as a voice agent's reply, at any rate and with a channel for each
 * loudspeaker. It is copied. rtaec finds when it sounds, up to 3 s later. */
RTAEC_API rtaec_status rtaec_queue_far_end_f32(rtaec *aec, const float *audio, size_t frames, int sample_rate);
RTAEC_API rtaec_status rtaec_queue_far_end_s16(rtaec *aec, const int16_t *audio, size_t frames, int sample_rate);

/* Playback was cut: drop what is still queued. Returns the seconds of the reply that have sounded. */
RTAEC_API double rtaec_clear_far_end(rtaec *aec);

/* Hand over what a loopback of the system's audio has just captured. It may have a rate and a clock of its own, and
 * may come up to 0.5 s after its echo. */
RTAEC_API rtaec_status rtaec_feed_far_end_f32(rtaec *aec, const float *audio, size_t frames, int sample_rate);
RTAEC_API rtaec_status rtaec_feed_far_end_s16(rtaec *aec, const int16_t *audio, size_t frames, int sample_rate);

/* ---- Settings and readings. Any thread; these never allocate, lock or call the system ---- */

/* Change a setting in mid-stream, without a click:
 *     "suppression"          0 to 4      strength of the residual echo suppressor; 1 by default
 *     "suppression_in_talk"  0 to 1      the share of that while someone talks; 1 by default
 *     "denoise_db"           0 to 40     lowers background noise by this much; 0 by default
 *     "agc_dbfs"             -40 to -10  brings the voice to this level; NAN, the default, turns that off */
RTAEC_API rtaec_status rtaec_set(rtaec *aec, const char *key, double value);

/* Frames by which the output lags the input. It can grow, if the far end comes after its echo. */
RTAEC_API size_t rtaec_latency(const rtaec *aec);

/* Channels of the output: one for each microphone, or one in all if the library was exported with --beamform. */
RTAEC_API int rtaec_output_channels(const rtaec *aec);

/* Someone is saying words: the cue for barge-in. It turns true once per utterance, and false about 0.6 s after it. */
RTAEC_API bool rtaec_talking(const rtaec *aec);

/* The bits of rtaec_stats.warnings. The manual's page on troubleshooting explains each, by its name in lower case. */
enum {
    RTAEC_WARN_FAR_END_SILENT = 1 << 0,
    RTAEC_WARN_MIC_SILENT = 1 << 1,
    RTAEC_WARN_FAR_END_IS_MIC = 1 << 2,
    RTAEC_WARN_MIC_IN_FAR_END = 1 << 3,
    RTAEC_WARN_CLIPPING = 1 << 4,
    RTAEC_WARN_INVALID_SAMPLES = 1 << 5,
    RTAEC_WARN_NO_ECHO = 1 << 6,
    RTAEC_WARN_ECHO_LOST = 1 << 7,
    RTAEC_WARN_FAR_END_LATE = 1 << 8,
    RTAEC_WARN_VOICE_RETURNED = 1 << 9,
    RTAEC_WARN_CAUSE_UNCLEAR = 1 << 10,
    RTAEC_WARN_CLOCK_DRIFT = 1 << 11,
    RTAEC_WARN_INTERNAL_FAULT = 1 << 12,
    RTAEC_WARN_HOLD_UNDONE = 1 << 13
};

typedef struct {
    double seconds;           /* processed so far */
    double erle_db;           /* echo removed in the last seconds of far end */
    double linear_erle_db;    /* the same before the suppressor */
    double delay_ms;          /* from the far end to its echo; NAN until that is found */
    double drift_ppm;         /* between the clocks; positive if the delay grows */
    double convergence;       /* 0 to 1: the share of the echo path that the filter believes it has found */
    double near_end_activity; /* 0 to 1: the probability of speech */
    double mic_dbfs;          /* this and the next two are levels over 0.3 s */
    double far_end_dbfs;
    double output_dbfs;
    double bank_benefit_db;   /* by which a built-in bank has lately lowered the error */
    uint64_t clipped_samples; /* of the microphone */
    uint32_t warnings;
    bool talking;
    bool bank_helping;
} rtaec_stats;

/* `size` is sizeof(rtaec_stats). No more is written, so a program keeps working when the record grows. */
RTAEC_API void rtaec_get_stats(rtaec *aec, rtaec_stats *out, size_t size);

#ifdef __cplusplus
}
#endif

#endif
