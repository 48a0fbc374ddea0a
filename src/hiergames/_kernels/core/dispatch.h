/* Chooses vector instructions at run time. Every level gives the same bits. */
#ifndef HG_DISPATCH_H
#define HG_DISPATCH_H

#include <stdlib.h>
#include <string.h>

enum { HG_PORTABLE = 0, HG_AVX2 = 1, HG_AVX512 = 2 };

/* On Windows GCC spills wide vectors to a stack that it has not aligned for them (its bug 54412). */
#if defined(__x86_64__) && defined(__GNUC__) && (!defined(_WIN32) || defined(__clang__))
#define HG_X86 1
#define HG_TARGET_AVX2 __attribute__((target("avx2")))
#if defined(__clang__)
#define HG_TARGET_AVX512 __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw")))
#else
#define HG_TARGET_AVX512 \
    __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,prefer-vector-width=512")))
#endif
#else
#define HG_X86 0
#endif

/* The best level of this processor, capped by HIERGAMES_SIMD=portable or avx2. Read at set-up. */
static inline int hg_simd_level(void) {
#if HG_X86
    const char *cap = getenv("HIERGAMES_SIMD");
    if (!__builtin_cpu_supports("avx2") || (cap && !strcmp(cap, "portable"))) return HG_PORTABLE;
    if (cap && !strcmp(cap, "avx2")) return HG_AVX2;
    return __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
                   __builtin_cpu_supports("avx512bw")
               ? HG_AVX512
               : HG_AVX2;
#else
    return HG_PORTABLE;
#endif
}

#endif
