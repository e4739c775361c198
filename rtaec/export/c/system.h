/* All that differs between systems: locks, pages of memory, and which of the compiled kernels the processor can run. */
#ifndef RTAEC_SYSTEM_H
#define RTAEC_SYSTEM_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

/* `take_pages` gives zeros that cost no memory until they are written, or NULL. */
#if defined(_WIN32)
#include <windows.h>

#define RTAEC_API __declspec(dllexport)
#define UNLOCKED SRWLOCK_INIT
typedef SRWLOCK mutex;
static inline void lock(mutex *held) { AcquireSRWLockExclusive(held); }
static inline void unlock(mutex *held) { ReleaseSRWLockExclusive(held); }
static inline void *take_pages(size_t size) {
    return VirtualAlloc(NULL, size, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE);
}
static inline void return_pages(void *pages, size_t) { VirtualFree(pages, 0, MEM_RELEASE); }

#elif defined(__wasm__) /* which has one thread */
#define RTAEC_API __attribute__((visibility("default")))
#define UNLOCKED 0
typedef int mutex;
static inline void lock(mutex *) {}
static inline void unlock(mutex *) {}
static inline void *take_pages(size_t size) { return calloc(1, size); }
static inline void return_pages(void *pages, size_t) { free(pages); }

#else
#include <pthread.h>
#include <sys/mman.h>

#define RTAEC_API __attribute__((visibility("default")))
#define UNLOCKED PTHREAD_MUTEX_INITIALIZER
typedef pthread_mutex_t mutex;
static inline void lock(mutex *held) { pthread_mutex_lock(held); }
static inline void unlock(mutex *held) { pthread_mutex_unlock(held); }
static inline void *take_pages(size_t size) {
    void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return pages == MAP_FAILED ? NULL : pages;
}
static inline void return_pages(void *pages, size_t size) { munmap(pages, size); }
#endif

#if defined(__x86_64__)
#include <cpuid.h>

enum { SSE2, AVX2, AVX512 };

static inline bool has_all(uint32_t bits, uint32_t wanted) { return (bits & wanted) == wanted; }

/* The levels are x86-64-v3 and v4. The system must also save the wider registers when it switches threads. */
static inline int processor_level(void) {
    enum { SAVES_AVX = 0x06, SAVES_AVX512 = 0xe6 };
    const uint32_t basic_v3 = bit_SSE3 | bit_SSSE3 | bit_SSE4_1 | bit_SSE4_2 | bit_POPCNT | bit_AVX | bit_FMA |
                              bit_F16C | bit_MOVBE | bit_OSXSAVE;
    const uint32_t structured_v4 = bit_AVX512F | bit_AVX512DQ | bit_AVX512CD | bit_AVX512BW | bit_AVX512VL;
    uint32_t a, b, c, d, basic, structured, extended, saved;
    if (!__get_cpuid(1, &a, &b, &basic, &d) || !__get_cpuid_count(7, 0, &a, &structured, &c, &d) ||
        !__get_cpuid(0x80000001, &a, &b, &extended, &d)) {
        return SSE2;
    }
    if (!has_all(basic, basic_v3) || !has_all(structured, bit_AVX2 | bit_BMI | bit_BMI2) || !(extended & bit_LZCNT)) {
        return SSE2;
    }
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has_all(saved, SAVES_AVX)) {
        return SSE2;
    }
    return has_all(structured, structured_v4) && has_all(saved, SAVES_AVX512) ? AVX512 : AVX2;
}
#else
static inline int processor_level(void) { return 0; }
#endif

#endif
