/* Alters an exported game, mends its length and checksum, and runs whatever the loader accepts.
   Usage: fuzz FILE FIRST_SEED ROUNDS. Prints how many files were accepted and refused. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <hiergames.h>

enum { MOST_WORDS = 1 << 20, HEADER_WORDS = 6, HANG_SECONDS = 60, SOLVE_SAMPLES = 6000 };

static uint32_t original[MOST_WORDS], words[MOST_WORDS], crc_table[256];
static uint64_t seed;
static int draws;

static size_t below(size_t limit) { return (size_t)(hg_uniform(seed, draws++) * (double)limit); }

static void seal(size_t count) {
    const unsigned char *bytes = (const unsigned char *)words;
    uint32_t crc = ~0u;
    words[4] = (uint32_t)(4 * count);
    for (size_t k = 16; k < 4 * count; k++) crc = crc_table[(crc ^ bytes[k]) & 255] ^ (crc >> 8);
    words[3] = ~crc;
}

static size_t any_word(size_t count) { return HEADER_WORDS + below(count - HEADER_WORDS); }

/* Indices and counts are small numbers, and rare among a table's floats. */
static size_t small_word(size_t count) {
    size_t at = any_word(count);
    for (int tries = 0; tries < 100 && words[at] + 4096 > 8192; tries++) at = any_word(count);
    return at;
}

static void alter(size_t count) {
    static const uint32_t extremes[] = {0, ~0u, 1u << 31, ~0u >> 1, 1u << 30, 1u << 16, 1u << 28};
    const double floats[] = {NAN, INFINITY, -INFINITY, 0, -1, 1e300, -1e300, 1e-310, 3e9};
    size_t at = small_word(count);
    switch (below(8)) {
    case 0: words[at] = extremes[below(7)]; break;
    case 1: words[at] = (uint32_t)below(40); break;
    case 2: words[at] = ~words[at]; break;
    case 3: words[at] = words[small_word(count)]; break;
    case 4: words[any_word(count)] ^= 1u << below(32); break;
    case 5: memcpy(words + (any_word(count) & ~(size_t)1), floats + below(9), 8); break;
    default: words[at] += (uint32_t)below(9) - 4;
    }
}

/* Each buffer has exactly its stated size, so that a sanitizer sees any access beyond it. */
static double *vector(const hg_game *game, int kind) {
    size_t size = (size_t)hg_game_size(game, kind);
    double *values = malloc(size * sizeof(double));
    for (size_t j = 0; j < size; j++) values[j] = 1;
    return values;
}

static void exercise(hg_game *game) {
    double *x = vector(game, HG_LEADERS), *gradient = vector(game, HG_LEADERS);
    double *y = vector(game, HG_FOLLOWERS), *scenario = vector(game, HG_RANDOM_INPUTS);
    hg_game_start(game, x);
    hg_game_extent(game, "y", 0);
    hg_game_reaction(game, x, scenario, y);
    hg_game_pseudo_gradient(game, x, 13, seed, gradient);
    hg_game_set(game, HG_MAX_SAMPLES, 100);
    hg_game_set(game, HG_TOLERANCE, 0.01);
    hg_game_vrspp(game, seed, x, NULL, NULL);
    hg_game_set(game, HG_MAX_SAMPLES, SOLVE_SAMPLES);
    hg_game_solve(game, seed, x, gradient, NULL);
    free(x), free(gradient), free(y), free(scenario);
}

int main(int argc, char **argv) {
    FILE *file = argc == 4 ? fopen(argv[1], "rb") : NULL;
    if (!file) return 2;
    size_t length = fread(original, 4, MOST_WORDS, file);
    long accepted = 0, rounds = atol(argv[3]);
    fclose(file);
    for (uint32_t k = 0; k < 256; k++) {
        crc_table[k] = k;
        for (int bit = 0; bit < 8; bit++)
            crc_table[k] = crc_table[k] >> 1 ^ (crc_table[k] & 1 ? 0xEDB88320u : 0);
    }
    for (long round = 0; round < rounds; round++) {
        seed = (uint64_t)(atol(argv[2]) + round), draws = 0;
        fprintf(stderr, "seed %lu\n", (unsigned long)seed);
        size_t count = below(50) ? length : (any_word(length - 2) + 2) & ~(size_t)1;
        memcpy(words, original, 4 * count);
        for (size_t changes = 1 + below(3); changes > 0; changes--) alter(count);
        seal(count);
        alarm(HANG_SECONDS);
        hg_game *game;
        if (hg_game_load_bytes(&game, words, 4 * count) == HG_OK) {
            accepted++;
            exercise(game);
        }
        hg_game_free(game);
    }
    printf("%ld %ld\n", accepted, rounds - accepted);
    return 0;
}
