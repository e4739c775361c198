/* Clean a recording. Both files are 16-bit WAV, of one rate, and begin together.
 *
 *     rtaec export c -o rtaec-c
 *     cmake -S examples/c -B build -DCMAKE_PREFIX_PATH=$PWD/rtaec-c && cmake --build build
 *     build/clean_wav mic.wav far_end.wav clean.wav
 */
#include <rtaec.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { PIECE = 1024, MOST_CHANNELS = 8 };

/* WAV is little-endian, as all of rtaec's targets are. */
typedef struct {
    char id[4];
    uint32_t size;
} chunk;

typedef struct {
    uint16_t encoding, channels;
    uint32_t rate, bytes_per_second;
    uint16_t bytes_per_frame, bits;
} format;

typedef struct {
    FILE *file;
    format form;
    size_t frames; /* still to be read */
} wav;

static void fail(const char *subject, const char *problem) {
    fprintf(stderr, "error: %s: %s\n", subject, problem);
    exit(1);
}

static void check(rtaec_status status) {
    if (status != RTAEC_OK) {
        fail("rtaec", rtaec_status_text(status));
    }
}

static wav open_wav(const char *path) {
    wav in = {.file = fopen(path, "rb")};
    char start[12];
    chunk next;
    if (!in.file || fread(start, sizeof start, 1, in.file) != 1 || memcmp(start + 8, "WAVE", 4) != 0) {
        fail(path, "cannot be read as a WAV file");
    }
    while (fread(&next, sizeof next, 1, in.file) == 1) {
        if (memcmp(next.id, "data", 4) == 0 && in.form.bits == 16 && in.form.channels > 0) {
            in.frames = next.size / (sizeof(int16_t) * in.form.channels);
            return in;
        }
        size_t used = memcmp(next.id, "fmt ", 4) == 0 ? fread(&in.form, 1, sizeof in.form, in.file) : 0;
        fseek(in.file, (long)(next.size + next.size % 2 - used), SEEK_CUR);
    }
    fail(path, "holds no 16-bit samples");
    return in;
}

/* Past the end there is silence. */
static void read_piece(wav *in, int16_t *samples) {
    size_t frame_size = sizeof(int16_t) * in->form.channels;
    memset(samples, 0, PIECE * frame_size);
    in->frames -= fread(samples, frame_size, in->frames < PIECE ? in->frames : PIECE, in->file);
}

static void write_header(FILE *file, uint32_t rate, uint16_t channels, uint32_t frames) {
    format form = {1, channels, rate, 2 * channels * rate, (uint16_t)(2 * channels), 16};
    chunk data = {{'d', 'a', 't', 'a'}, frames * form.bytes_per_frame};
    uint32_t riff_size = 36 + data.size, format_size = sizeof form;
    fputs("RIFF", file);
    fwrite(&riff_size, sizeof riff_size, 1, file);
    fputs("WAVEfmt ", file);
    fwrite(&format_size, sizeof format_size, 1, file);
    fwrite(&form, sizeof form, 1, file);
    fwrite(&data, sizeof data, 1, file);
}

int main(int count, char **arguments) {
    if (count != 4) {
        fail("usage", "clean_wav MIC FAR_END OUT");
    }
    wav mic = open_wav(arguments[1]), far_end = open_wav(arguments[2]);
    if (mic.form.rate != far_end.form.rate) {
        fail(arguments[2], "has another sample rate than the microphone");
    }
    rtaec *aec;
    check(rtaec_create((int)mic.form.rate, far_end.form.channels, mic.form.channels, NULL, &aec));
    FILE *out = fopen(arguments[3], "wb");
    if (!out) {
        fail(arguments[3], "cannot be written");
    }

    /* The output is late, so its start is dropped, and silence after the input brings out its end. */
    size_t channels = (size_t)rtaec_output_channels(aec), early = rtaec_latency(aec), left = mic.frames;
    write_header(out, mic.form.rate, (uint16_t)channels, (uint32_t)left);
    while (left > 0) {
        int16_t heard[PIECE * MOST_CHANNELS], played[PIECE * MOST_CHANNELS];
        read_piece(&mic, heard);
        read_piece(&far_end, played);
        check(rtaec_process_s16(aec, heard, played, heard, PIECE));
        size_t dropped = early < PIECE ? early : PIECE, kept = PIECE - dropped < left ? PIECE - dropped : left;
        fwrite(heard + dropped * channels, sizeof(int16_t) * channels, kept, out);
        early -= dropped;
        left -= kept;
    }
    if (ferror(out) || fclose(out) != 0) {
        fail(arguments[3], "cannot be written");
    }

    rtaec_stats stats;
    rtaec_get_stats(aec, &stats, sizeof stats);
    printf("delay %.0f ms, ERLE %.1f dB\n", stats.delay_ms, stats.erle_db);
    rtaec_destroy(aec);
    return 0;
}
