/* Threads without the interpreter: Cython's prange would call into Python. */
#ifndef HG_THREADS_H
#define HG_THREADS_H

#include <stdint.h>
#include <time.h>

typedef void (*hg_task)(void *context, int thread, int64_t index);

#ifdef _OPENMP
#include <omp.h>

#ifdef __linux__
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Whether this process was forked before the library was loaded. The kernel marks one that has run
   no new program since (PF_FORKNOEXEC) in the ninth field; the second is a name in brackets. */
static int hg_began_by_fork(void) {
    char line[256];
    FILE *file = fopen("/proc/self/stat", "re");
    if (!file) return 0;
    line[fread(line, 1, sizeof line - 1, file)] = '\0';
    fclose(file);
    const char *at = strrchr(line, ')');
    for (int field = 2; at && field < 9; field++) at = strchr(at + 1, ' ');
    return at && (strtoul(at, NULL, 10) & 0x40);
}
#elif !defined(_WIN32)
static int hg_began_by_fork(void) { return 0; }
#endif

/* A child inherits OpenMP's record of a thread pool but not its threads, and would hang waiting
   for them. Any library in the parent may have started that pool, so every child runs on one. */
static int hg_is_forked_child;
#ifndef _WIN32
#include <pthread.h>
static void hg_note_fork(void) { hg_is_forked_child = 1; }
__attribute__((constructor)) static void hg_watch_forks(void) {
    hg_is_forked_child = hg_began_by_fork();
    pthread_atfork(NULL, NULL, hg_note_fork);
}
#endif

static inline int hg_usable_threads(int wanted) {
    return hg_is_forked_child ? 1 : wanted > 0 ? wanted : omp_get_max_threads();
}
#else
static inline int hg_usable_threads(int wanted) { return (void)wanted, 1; }
#endif

/* Tasks start in order of index. Thread 0 is the caller's. */
static inline void hg_parallel_for(int threads, int64_t tasks, hg_task task, void *context) {
#ifdef _OPENMP
    if (tasks > 1 && threads > 1 && !hg_is_forked_child) {
#pragma omp parallel for num_threads(threads) schedule(monotonic : dynamic)
        for (int64_t i = 0; i < tasks; i++) task(context, omp_get_thread_num(), i);
        return;
    }
#endif
    (void)threads;
    for (int64_t i = 0; i < tasks; i++) task(context, 0, i);
}

static inline double hg_seconds(void) {
#ifdef _WIN32
    /* There it counts wall time, and needs no library of POSIX threads. */
    return (double)clock() / CLOCKS_PER_SEC;
#else
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
#endif
}

#define hg_flag_read(flag) __atomic_load_n(flag, __ATOMIC_RELAXED)
#define hg_flag_write(flag, value) __atomic_store_n(flag, value, __ATOMIC_RELAXED)

#endif
