/* Sound cards for tests, as an ALSA plugin. emulated_card.py builds it and explains the keys.
 *
 * Each direction of a card has one rate, one channel count and a crystal of its own, and breaks off when its buffer
 * over- or underruns. All share one simulated time, which stands still while any stream has a period waiting for the
 * program. So a busy computer loses no audio, and the only stalls are those that were asked for.
 */
#define PIC
#include <alsa/asoundlib.h>
#include <alsa/pcm_external.h>
#include <fcntl.h>
#include <math.h>
#include <pthread.h>
#include <time.h>

#define TAPE (1 << 16)  /* played frames that are kept */
#define REACH 12        /* zeros of the microphone's low-pass on each side */
#define DETAIL 1024     /* table entries per zero */
#define PASSBAND 0.85   /* of the lower Nyquist frequency */
#define NAP_US 50       /* at least, for a thread whose stream is not ready */
#define MOST_PORTS 8

static const double ECHO_S[] = {0.003, 0.0071, 0.0183}, ECHO_GAIN[] = {0.4, -0.2, 0.1};

struct port {
    snd_pcm_ioplug_t io;
    double hz, started, stall_s, stall_at, unplugged_at;
    int used, running;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct port ports[MOST_PORTS], *loudspeaker;
static double now, speed, looked_at;
static float tape[TAPE], low_pass[REACH * DETAIL + 1];

static double frames_due(const struct port *p) { return floor((now - p->started) * p->hz + 1e-6); }
static int is_output(const struct port *p) { return p->io.stream == SND_PCM_STREAM_PLAYBACK; }

/* The count of the card's frames at which the program has nothing to read, or no room to write. */
static double served(const struct port *p) { return (double)p->io.appl_ptr - (is_output(p) ? p->io.buffer_size : 0); }

static void advance(void) {
    struct timespec wall;
    clock_gettime(CLOCK_MONOTONIC, &wall);
    double seconds = wall.tv_sec + 1e-9 * wall.tv_nsec, until = now + speed * fmin(seconds - looked_at, 0.02);
    looked_at = seconds;
    for (struct port *p = ports; p < ports + MOST_PORTS; p++)
        if (p->running)
            until = fmin(until, p->started + (served(p) + p->io.period_size) / p->hz);
    now = fmax(now, until);
    for (struct port *p = ports; p < ports + MOST_PORTS; p++)
        if (p->running && p->stall_s && now >= p->stall_at) {
            now += p->stall_s;
            p->stall_s = 0;
        }
}

/* The first loudspeaker's sound at an instant, as a microphone of that rate takes it. */
static double sound_at(double instant, double hz) {
    if (!loudspeaker)
        return 0;
    double at = (instant - loudspeaker->started) * loudspeaker->hz, width = PASSBAND * fmin(1, hz / loudspeaker->hz);
    double sum = 0, end = fmin(at + REACH / width, loudspeaker->io.appl_ptr);
    for (long frame = fmax(0, ceil(at - REACH / width)); frame < end; frame++)
        sum += tape[frame % TAPE] * low_pass[(int)(fabs(frame - at) * width * DETAIL + 0.5)];
    return width * sum;
}

static snd_pcm_sframes_t on_transfer(snd_pcm_ioplug_t *io, const snd_pcm_channel_area_t *areas,
                                     snd_pcm_uframes_t offset, snd_pcm_uframes_t frames) {
    struct port *p = io->private_data;
    int16_t(*buffer)[io->channels] = areas->addr;
    pthread_mutex_lock(&mutex);
    for (snd_pcm_uframes_t i = 0; i < frames; i++) {
        snd_pcm_uframes_t frame = io->appl_ptr + i;
        if (is_output(p)) {
            tape[frame % TAPE] = buffer[offset + i][0];
            continue;
        }
        double heard = (frame * 2654435761u >> 13 & 7) - 3.5; /* hiss */
        for (int n = 0; n < 3; n++)
            heard += ECHO_GAIN[n] * sound_at(p->started + frame / p->hz - ECHO_S[n], p->hz);
        for (unsigned channel = 0; channel < io->channels; channel++) /* the others each carry their own number */
            buffer[offset + i][channel] = channel ? 1000 * (channel + 1) : lrint(heard);
    }
    pthread_mutex_unlock(&mutex);
    return frames;
}

static snd_pcm_sframes_t on_pointer(snd_pcm_ioplug_t *io) {
    struct port *p = io->private_data;
    pthread_mutex_lock(&mutex);
    double due = p->running ? frames_due(p) : 0;
    int broken = p->running && (due - served(p) >= io->buffer_size || now > p->unplugged_at);
    pthread_mutex_unlock(&mutex);
    return broken ? -EPIPE : (snd_pcm_sframes_t)fmod(due, io->buffer_size);
}

/* The descriptor never blocks, so the waiting is done here. */
static int on_poll(snd_pcm_ioplug_t *io, struct pollfd *descriptors, unsigned count, unsigned short *events) {
    struct port *p = io->private_data;
    pthread_mutex_lock(&mutex);
    advance();
    double missing = served(p) + io->period_size - frames_due(p);
    pthread_mutex_unlock(&mutex);
    *events = missing > 0 ? 0 : is_output(p) ? POLLOUT : POLLIN;
    if (on_pointer(io) < 0) {
        snd_pcm_ioplug_set_state(io, SND_PCM_STATE_XRUN);
        *events = POLLERR;
    } else if (missing > 0)
        usleep(NAP_US + 1e6 * missing / p->hz / speed);
    return 0;
}

static int set_running(snd_pcm_ioplug_t *io, int running) {
    struct port *p = io->private_data;
    pthread_mutex_lock(&mutex);
    p->running = running;
    p->started = now;
    if (is_output(p))
        loudspeaker = running ? p : NULL;
    int unplugged = now > p->unplugged_at;
    pthread_mutex_unlock(&mutex);
    return unplugged ? -ENODEV : 0;
}

static int on_start(snd_pcm_ioplug_t *io) { return set_running(io, 1); }
static int on_stop(snd_pcm_ioplug_t *io) { return set_running(io, 0); }

static int on_close(snd_pcm_ioplug_t *io) {
    close(io->poll_fd);
    ((struct port *)io->private_data)->used = 0;
    return 0;
}

static double number(snd_config_t *keys, const char *name) {
    snd_config_t *found;
    double value = 0;
    if (snd_config_search(keys, name, &found) == 0)
        snd_config_get_ireal(found, &value);
    return value;
}

SND_PCM_PLUGIN_DEFINE_FUNC(emulated) {
    static const snd_pcm_ioplug_callback_t callbacks = {
        .start = on_start, .stop = on_stop, .prepare = on_stop, .close = on_close,
        .pointer = on_pointer, .transfer = on_transfer, .poll_revents = on_poll,
    };
    int output = stream == SND_PCM_STREAM_PLAYBACK;
    unsigned channels = number(conf, output ? "outputs" : "inputs"), bytes = 2 * channels;
    unsigned rate = number(conf, output ? "output_rate" : "input_rate");
    struct port *p = ports;
    while (p < ports + MOST_PORTS && p->used)
        p++;
    if (!channels || p == ports + MOST_PORTS)
        return -ENOENT;
    for (int i = 0; !speed && i < REACH * DETAIL; i++) { /* a sinc under the square of a Hann window */
        double x = M_PI * (i + 1e-9) / DETAIL;
        low_pass[i] = sin(x) / x * pow(cos(x / (2 * REACH)), 4);
    }
    speed = number(conf, "speed");
    *p = (struct port){
        .io = {.version = SND_PCM_IOPLUG_VERSION, .name = "emulated", .callback = &callbacks, .private_data = p,
               .poll_fd = open("/dev/zero", O_RDONLY | O_CLOEXEC), .poll_events = POLLIN},
        .used = 1, .hz = rate * (1 + 1e-6 * number(conf, "ppm")), .unplugged_at = number(conf, "unplugged_at_s"),
        .stall_s = output ? 0 : number(conf, "stall_ms") / 1000, .stall_at = number(conf, "stall_at_s"),
    };
    int error = snd_pcm_ioplug_create(&p->io, name, stream, mode);
    if (error)
        return error;
    const unsigned ranges[][3] = {
        {SND_PCM_IOPLUG_HW_CHANNELS, channels, channels},
        {SND_PCM_IOPLUG_HW_RATE, rate, rate},
        {SND_PCM_IOPLUG_HW_PERIODS, 2, 256},
        {SND_PCM_IOPLUG_HW_PERIOD_BYTES, 16 * bytes, TAPE / 4 * bytes},
        {SND_PCM_IOPLUG_HW_BUFFER_BYTES, 32 * bytes, TAPE / 2 * bytes},
    };
    for (size_t i = 0; i < sizeof ranges / sizeof *ranges; i++)
        snd_pcm_ioplug_set_param_minmax(&p->io, ranges[i][0], ranges[i][1], ranges[i][2]);
    snd_pcm_ioplug_set_param_list(&p->io, SND_PCM_IOPLUG_HW_FORMAT, 1, (unsigned[]){SND_PCM_FORMAT_S16});
    snd_pcm_ioplug_set_param_list(&p->io, SND_PCM_IOPLUG_HW_ACCESS, 1, (unsigned[]){SND_PCM_ACCESS_MMAP_INTERLEAVED});
    *pcmp = p->io.pcm;
    return 0;
}
SND_PCM_PLUGIN_SYMBOL(emulated);
