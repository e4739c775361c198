/* Many streams on one core, as a server has them, through rtaec and through SpeexDSP. exports.py builds and runs it.
 *
 *     exports RATE STREAMS FILE
 *
 * FILE holds all of the microphone and then all of the far end, in 16 bits. For each canceller this prints the seconds
 * of CPU per second of one stream, the milliseconds to make a stream, and its megabytes. */
#include <rtaec.h>
#include <speex/speex_echo.h>
#include <speex/speex_preprocess.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { PIECES_PER_S = 50, TAIL_MS = 256, MOST_FRAMES = 1 << 23, MOST_STREAMS = 1000, LONGEST_PIECE = 3840 };

typedef struct {
    rtaec *ours;
    SpeexEchoState *echo;
    SpeexPreprocessState *suppressor;
} stream;

typedef struct {
    void (*create)(stream *each, int rate);
    void (*process)(stream *each, const int16_t *mic, const int16_t *far_end, int16_t *out, size_t frames);
    double cpu_s, creating_s, megabytes;
} canceller;

static void create_ours(stream *each, int rate) {
    if (rtaec_create(rate, 1, 1, NULL, &each->ours) != RTAEC_OK) {
        exit(1);
    }
}

static void process_ours(stream *each, const int16_t *mic, const int16_t *far_end, int16_t *out, size_t frames) {
    rtaec_process_s16(each->ours, mic, far_end, out, frames);
}

static void create_speex(stream *each, int rate) {
    each->echo = speex_echo_state_init(rate / PIECES_PER_S, TAIL_MS * rate / 1000);
    each->suppressor = speex_preprocess_state_init(rate / PIECES_PER_S, rate);
    speex_echo_ctl(each->echo, SPEEX_ECHO_SET_SAMPLING_RATE, &rate);
    speex_preprocess_ctl(each->suppressor, SPEEX_PREPROCESS_SET_ECHO_STATE, each->echo);
}

static void process_speex(stream *each, const int16_t *mic, const int16_t *far_end, int16_t *out, size_t frames) {
    (void)frames;
    speex_echo_cancellation(each->echo, mic, far_end, out);
    speex_preprocess_run(each->suppressor, out);
}

static double cpu_s(void) { return (double)clock() / CLOCKS_PER_SEC; }

static double resident_mb(void) {
    long pages = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    if (!file || fscanf(file, "%*s %ld", &pages) != 1) {
        exit(1);
    }
    fclose(file);
    return pages * (double)sysconf(_SC_PAGESIZE) / 1e6;
}

int main(int count, char **arguments) {
    static int16_t audio[2 * MOST_FRAMES], out[LONGEST_PIECE];
    static stream streams[MOST_STREAMS];
    FILE *file = count == 4 ? fopen(arguments[3], "rb") : NULL;
    if (!file || atoi(arguments[2]) > MOST_STREAMS) {
        return 2;
    }
    int rate = atoi(arguments[1]), stream_count = atoi(arguments[2]);
    size_t frames = fread(audio, sizeof *audio, 2 * MOST_FRAMES, file) / 2, piece = rate / PIECES_PER_S;
    canceller both[] = {{.create = create_ours, .process = process_ours},
                        {.create = create_speex, .process = process_speex}};

    for (canceller *kind = both; kind < both + 2; kind++) {
        double before_mb = resident_mb(), began = cpu_s();
        for (int number = 0; number < stream_count; number++) {
            kind->create(&streams[number], rate);
        }
        kind->creating_s = cpu_s() - began;
        began = cpu_s();
        for (size_t at = 0; at + piece <= frames; at += piece) { /* in turns, so no stream stays in the cache */
            for (int number = 0; number < stream_count; number++) {
                kind->process(&streams[number], audio + at, audio + frames + at, out, piece);
            }
        }
        kind->cpu_s = cpu_s() - began;
        kind->megabytes = resident_mb() - before_mb;
        printf("%g %g %g\n", kind->cpu_s / stream_count * rate / frames, 1000 * kind->creating_s / stream_count,
               kind->megabytes / stream_count);
    }
    return 0;
}
