/* Includes the file named by HG_VARIANT once for each instruction set, with these names in force:

   VEC, MASK      vectors of HG_WIDTH doubles, and of the outcomes of their comparisons
   HG_NAME(name)  a name of this variant's own, and HG_TARGET its functions' attribute
   MAX, MIN       which return their second operand if either is NaN
   BITS(test)     a bit for each lane in which the test holds

   A variant uses correctly rounded arithmetic alone, lane by lane, so all give the same bits. */
#ifndef HG_VECTOR_H
#define HG_VECTOR_H

#include <math.h>
#include <stdint.h>

#include "dispatch.h"

#if HG_X86
#include <immintrin.h>
#endif

#define HG_VECTOR_TYPES(prefix, width)                                                    \
    typedef double prefix##vec __attribute__((vector_size(8 * width), aligned(8)));       \
    typedef int64_t prefix##mask __attribute__((vector_size(8 * width)));                 \
    typedef uint64_t prefix##word __attribute__((vector_size(8 * width)));
HG_VECTOR_TYPES(hg_portable_, 2)
#if HG_X86
HG_VECTOR_TYPES(hg_avx2_, 4)
HG_VECTOR_TYPES(hg_avx512_, 8)
#define HG_FOR_LEVEL(level, name)                \
    ((level) == HG_AVX512 ? &hg_avx512_##name    \
     : (level) == HG_AVX2 ? &hg_avx2_##name : &hg_portable_##name)
#else
#define HG_FOR_LEVEL(level, name) ((void)(level), &hg_portable_##name)
#endif

#endif

#define VEC HG_NAME(vec)
#define MASK HG_NAME(mask)
#define WORD HG_NAME(word)
#define HG_INLINE HG_TARGET static inline __attribute__((always_inline))
#define AT(pointer) (*(VEC *)(pointer))
#define ALL(value) ((value) - (VEC){0})
#define ABS(a) ((VEC)((MASK)(a) & INT64_MAX))
#define WHERE(test, yes) ((VEC)((MASK)(test) & (MASK)(yes)))
#define PICK(test, yes, no) ((VEC)(((MASK)(test) & (MASK)(yes)) | (~(MASK)(test) & (MASK)(no))))
#define CLIP(a, lower, upper) MIN(upper, MAX(lower, a))

#define HG_WIDTH 2
#define HG_TARGET
#define HG_NAME(name) hg_portable_##name
#if HG_X86
#define HG_INTRINSIC(name) _mm_##name##_pd
#define MAX(a, b) ((VEC)HG_INTRINSIC(max)(a, b))
#define MIN(a, b) ((VEC)HG_INTRINSIC(min)(a, b))
#define SQRT(a) ((VEC)HG_INTRINSIC(sqrt)(a))
#define BITS(test) ((uint32_t)HG_INTRINSIC(movemask)((VEC)(test)))
#else
#define MAX(a, b) PICK((a) > (b), a, b)
#define MIN(a, b) PICK((a) < (b), a, b)
#define SQRT(a) ((VEC){sqrt((a)[0]), sqrt((a)[1])})
#define BITS(test) ((uint32_t)(((test)[0] & 1) | ((test)[1] & 2)))
#endif
#include HG_VARIANT

#if HG_X86
#undef HG_WIDTH
#undef HG_TARGET
#undef HG_NAME
#undef HG_INTRINSIC
#define HG_WIDTH 4
#define HG_TARGET HG_TARGET_AVX2
#define HG_NAME(name) hg_avx2_##name
#define HG_INTRINSIC(name) _mm256_##name##_pd
#include HG_VARIANT

#undef HG_WIDTH
#undef HG_TARGET
#undef HG_NAME
#undef HG_INTRINSIC
#undef BITS
#define HG_WIDTH 8
#define HG_TARGET HG_TARGET_AVX512
#define HG_NAME(name) hg_avx512_##name
#define HG_INTRINSIC(name) _mm512_##name##_pd
#define BITS(test) ((uint32_t)_mm512_movepi64_mask((__m512i)(test)))
#include HG_VARIANT
#endif

#undef HG_VARIANT
#undef HG_WIDTH
#undef HG_TARGET
#undef HG_NAME
#undef HG_INTRINSIC
#undef HG_INLINE
#undef VEC
#undef MASK
#undef WORD
#undef AT
#undef ALL
#undef ABS
#undef WHERE
#undef PICK
#undef CLIP
#undef MAX
#undef MIN
#undef SQRT
#undef BITS
