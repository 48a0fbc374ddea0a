/* Prints a solve of an exported game to the last bit. Usage: bits FILE */
#include <stdio.h>

#include <hiergames.h>

enum { MOST_DECISIONS = 100 };

int main(int argc, char **argv) {
    double x[MOST_DECISIONS], error[MOST_DECISIONS];
    int64_t samples;
    hg_game *game;
    if (argc != 2 || hg_game_load(&game, argv[1])) return 2;
    int size = hg_game_size(game, HG_LEADERS);
    if (size > MOST_DECISIONS || hg_game_start(game, x) || hg_game_set(game, HG_TOLERANCE, 1e-2) ||
        hg_game_solve(game, 1, x, error, &samples))
        return 1;
    for (int j = 0; j < size; j++) printf("%a %a\n", x[j], error[j]);
    printf("%ld\n", (long)samples);
    hg_game_free(game);
    return 0;
}
