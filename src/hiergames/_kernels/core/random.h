/* The loops of random.pxi that gain from vector instructions. Each is written once, from integer
   operations and correctly rounded arithmetic alone, and compiled for every level. */
#ifndef HG_RANDOM_H
#define HG_RANDOM_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "dispatch.h"

#if defined(__GNUC__)
#define HG_DRAW_INLINE static inline __attribute__((always_inline))
#else
#define HG_DRAW_INLINE static inline
#endif

#if HG_X86
#define HG_DRAW_VARIANTS(name, arguments, ...)                                     \
    HG_TARGET_AVX2 static void name##_avx2(__VA_ARGS__) { name##_loop arguments; } \
    HG_TARGET_AVX512 static void name##_avx512(__VA_ARGS__) { name##_loop arguments; } \
    static void name(int simd, __VA_ARGS__) {                                      \
        if (simd == HG_AVX512) name##_avx512 arguments;                            \
        else if (simd == HG_AVX2) name##_avx2 arguments;                           \
        else name##_loop arguments;                                                \
    }
#else
#define HG_DRAW_VARIANTS(name, arguments, ...) \
    static void name(int simd, __VA_ARGS__) { (void)simd; name##_loop arguments; }
#endif

#define HG_GOLDEN UINT64_C(0x9E3779B97F4A7C15)
#define HG_ONE_BITS UINT64_C(0x3FF0000000000000)
enum { HG_DRAW_RUN = 64 };

HG_DRAW_INLINE double hg_draw_double(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* The midpoint of cell number `cell` out of 2^52, so that u and 1 - u are exact and never 0. */
HG_DRAW_INLINE double hg_cell_midpoint(uint64_t cell) {
    return hg_draw_double(HG_ONE_BITS | cell) - (1.0 - 0x1p-53);
}

/* A bijection with full avalanche: the output function of SplitMix64. */
HG_DRAW_INLINE uint64_t hg_mix(uint64_t bits) {
    bits = (bits ^ (bits >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
    bits = (bits ^ (bits >> 27)) * UINT64_C(0x94D049BB133111EB);
    return bits ^ (bits >> 31);
}

HG_DRAW_INLINE void hg_independent_loop(uint64_t key, uint64_t first, int count, double *out) {
    /* The key enters twice, so that no stream is a shifted copy of another. */
    uint64_t state = key + first * HG_GOLDEN, mask = key << 32 | key >> 32;
    for (int i = 0; i < count; i++, state += HG_GOLDEN)
        out[i] = hg_cell_midpoint(hg_mix(state ^ mask) >> 12);
}
HG_DRAW_VARIANTS(hg_independent, (key, first, count, out), uint64_t key, uint64_t first, int count,
                 double *out)

HG_DRAW_INLINE uint32_t hg_reverse_bits(uint32_t x) {
    x = (x & 0x55555555u) << 1 | (x >> 1 & 0x55555555u);
    x = (x & 0x33333333u) << 2 | (x >> 2 & 0x33333333u);
    x = (x & 0x0F0F0F0Fu) << 4 | (x >> 4 & 0x0F0F0F0Fu);
    x = (x & 0x00FF00FFu) << 8 | (x >> 8 & 0x00FF00FFu);
    return x << 16 | x >> 16;
}

/* Sobol points under a nested scramble; `first + count` is at most 2^32.

   With a point's digits reversed, adding a constant, or xoring with an even multiple, flips each
   digit by a function of the more significant ones alone. That is the form of Owen's scramble
   (Laine and Karras's observation). Fewer rounds leave the errors of replicates heavy-tailed. */
HG_DRAW_INLINE void hg_scrambled_loop(uint64_t key, const uint32_t *directions, uint32_t first,
                                      int count, double *out) {
    uint32_t shift[5], factor[5], offsets[HG_DRAW_RUN], base = 0, previous = 0;
    for (int round = 0; round < 5; round++) {
        uint64_t bits = hg_mix(key + (uint64_t)round * HG_GOLDEN);
        shift[round] = (uint32_t)bits;
        factor[round] = (uint32_t)(bits >> 32) << 1;
    }
    /* A point is the xor of a part for its run of 64 and a part for its place in the run. */
    offsets[0] = 0;
    for (int bit = 0; bit < 6; bit++) {
        uint32_t direction = hg_reverse_bits(directions[bit]);
        for (int i = 0; i < 1 << bit; i++) offsets[(1 << bit) + i] = offsets[i] ^ direction;
    }
    while (count > 0) {
        int place = (int)(first % HG_DRAW_RUN);
        int run = count < HG_DRAW_RUN - place ? count : HG_DRAW_RUN - place;
        for (uint32_t changed = (first ^ previous) >> 6, bit = 6; changed; changed >>= 1, bit++)
            base ^= directions[bit] & (0u - (changed & 1));
        uint32_t reversed = hg_reverse_bits(base);
        for (int i = 0; i < run; i++) {
            uint32_t x = reversed ^ offsets[place + i];
            for (int round = 0; round < 4; round++) {
                x += shift[round];
                x ^= x * factor[round];
            }
            /* The last shift alone makes each point exactly uniform. */
            x += shift[4];
            uint32_t fine = (x ^ factor[4] ^ x >> 16) * 0x9E3779B1u;
            fine = (fine ^ fine >> 15) * 0x85EBCA6Bu;
            out[i] = hg_cell_midpoint((uint64_t)hg_reverse_bits(x) << 20 | fine >> 12);
        }
        previous = first;
        first += (uint32_t)run;
        out += run;
        count -= run;
    }
}
HG_DRAW_VARIANTS(hg_scrambled, (key, directions, first, count, out), uint64_t key,
                 const uint32_t *directions, uint32_t first, int count, double *out)

/* The logarithm of a positive normal number, to about 1e-15: x = 2^e m with m near 1, and
   log m = 2 atanh((m - 1) / (m + 1)). */
HG_DRAW_INLINE double hg_draw_log(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    uint64_t biased = (bits + (HG_ONE_BITS - UINT64_C(0x3FE6A09E667F3BCD))) >> 52;
    double m = hg_draw_double(bits - (biased << 52) + HG_ONE_BITS);
    double e = hg_draw_double(UINT64_C(0x4330000000000000) | biased) - (0x1p52 + 1023.0);
    double r = (m - 1.0) / (m + 1.0), s = r * r, s2 = s * s;
    double even = 2.0 + s2 * (2.0 / 5 + s2 * (2.0 / 9 + s2 * (2.0 / 13 + s2 * (2.0 / 17))));
    double odd = 2.0 / 3 + s2 * (2.0 / 7 + s2 * (2.0 / 11 + s2 * (2.0 / 15)));
    return e * 0.6931471805599453 + r * (even + s * odd);
}

/* With w = -log(4 u (1 - u)), least-squares fits to the normal quantile z, good to 1e-13:
   z / (2 u - 1) in powers of w / 3.125 - 1 for w < 6.25, which is all but 0.1% of draws, and
   beyond that |z| / sqrt(w) as a Chebyshev series in (log w - 4.22) / 2.4. */
static const double hg_normal_centre[20] = {
    2.338620710026571, 1.061359245941176, -0.0833290935233556, -0.03196751616757516,
    0.025184826653893436, -0.005851045906198731, -0.0017984424942126226, 0.0017429958055240895,
    -0.0003739218210964835, -0.00016529466329108725, 0.00013208871608246507,
    -2.1289688648588247e-05, -1.602703901494849e-05, 1.0162453922013459e-05, -8.185742866827884e-07,
    -1.605324773009064e-06, 6.402374190764013e-07, 7.715546487727132e-08, -8.629238458561703e-08,
    8.968542489847925e-09};
static const double hg_normal_tail[36] = {
    1.3790205815551475, 0.04426328662914764, -0.01410702749412689, 0.0018319728549946912,
    0.00041517486025164914, -0.0002874663797436948, 7.967789818645475e-05, -1.1459114744057056e-05,
    -9.912545020737495e-07, 1.4736531133654528e-06, -7.597366094491747e-07, 3.233175337941541e-07,
    -1.1837085903056964e-07, 3.0217076797461704e-08, 1.7915413390381186e-09, -8.652289465894925e-09,
    6.559158897527675e-09, -3.061357840163775e-09, 7.332928923224314e-10, 2.241624121577273e-10,
    -3.635290846543658e-10, 2.1449245855227966e-10, -6.209656793991385e-11, -1.2330530186423892e-11,
    2.570489569672878e-11, -1.4865535785629945e-11, 3.3338248619062778e-12, 1.8033045624017921e-12,
    -2.1428817810523643e-12, 9.264162467166405e-13, -9.006814476498469e-15, -2.540563031969045e-13,
    1.6440881176931856e-13, -3.100286192085542e-14, -2.747577209235015e-14, 2.5742509511859478e-14};

static double hg_normal_tail_quantile(double u) {
    if (!(u > 0.0 && u < 1.0)) return u == 0.0 ? -INFINITY : u == 1.0 ? INFINITY : NAN;
    /* The factor 2^64 lifts a subnormal u into the logarithm's range. */
    double w = 62 * 0.6931471805599453 - hg_draw_log(0x1p64 * u * (1.0 - u));
    double t = (hg_draw_log(w) - 4.22) / 2.4, sum = 0.0, later = 0.0;
    for (int k = 35; k > 0; k--) {
        double term = hg_normal_tail[k] - later + 2.0 * t * sum;
        later = sum;
        sum = term;
    }
    return copysign(sqrt(w) * (hg_normal_tail[0] - later + t * sum), u - 0.5);
}

HG_DRAW_INLINE void hg_normal_quantile_loop(int count, const double *u, double *out) {
    const double *c = hg_normal_centre, edge = 0.00193045413622771; /* exp(-6.25) */
    double kept[HG_DRAW_RUN], scaled[HG_DRAW_RUN];
    for (; count > 0; count -= HG_DRAW_RUN, u += HG_DRAW_RUN, out += HG_DRAW_RUN) {
        int run = count < HG_DRAW_RUN ? count : HG_DRAW_RUN;
        int64_t tails = 0;
        for (int i = 0; i < run; i++) {
            double product = 4.0 * u[i] * (1.0 - u[i]);
            kept[i] = u[i];
            tails += product > edge ? 0 : 1;
            scaled[i] = hg_draw_log(product) * -0.32 - 1.0;
        }
        for (int i = 0; i < run; i++) {
            double t = scaled[i], t2 = t * t, t4 = t2 * t2;
#define HG_CUBIC(k) (c[k] + c[k + 1] * t + t2 * (c[k + 2] + c[k + 3] * t))
            double high = HG_CUBIC(8) + t4 * (HG_CUBIC(12) + t4 * HG_CUBIC(16));
            out[i] = (2.0 * kept[i] - 1.0) * (HG_CUBIC(0) + t4 * (HG_CUBIC(4) + t4 * high));
#undef HG_CUBIC
        }
        for (int i = 0; tails > 0 && i < run; i++) {
            if (4.0 * kept[i] * (1.0 - kept[i]) > edge) continue;
            out[i] = hg_normal_tail_quantile(kept[i]);
            tails--;
        }
    }
}
HG_DRAW_VARIANTS(hg_normal_quantile, (count, u, out), int count, const double *u, double *out)

#endif
