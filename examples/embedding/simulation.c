/* A market in which demand drifts. At each step the leaders commit anew, starting from their last
   decisions; then the day's shock arrives and the followers react. Usage: simulation FILE */
#include <stdio.h>
#include <stdlib.h>

#include <hiergames.h>

enum { LEADERS = 3, FOLLOWERS = 2, STEPS = 8 };

static void require(int status) {
    if (status != HG_OK) {
        fprintf(stderr, "%s\n", hg_status_message(status));
        exit(EXIT_FAILURE);
    }
}

int main(int argc, char **argv) {
    hg_game *game;
    double x[LEADERS], y[FOLLOWERS];

    require(hg_game_load(&game, argc > 1 ? argv[1] : "market.hgame"));
    if (hg_game_size(game, HG_LEADERS) != LEADERS ||
        hg_game_size(game, HG_FOLLOWERS) != FOLLOWERS || hg_game_size(game, HG_RANDOM_INPUTS) != 1)
        require(HG_BAD_FILE);
    require(hg_game_start(game, x));

    printf("%8s%10s%10s%10s%10s%10s%10s\n", "level", "x0", "x1", "x2", "shock", "y0", "y1");
    for (int step = 0; step < STEPS; step++) {
        double level = 35 + 1.5 * step, shock = 4 * hg_uniform(2024, step) - 2;
        require(hg_game_set_parameter(game, "level", &level, 1));
        require(hg_game_vrspp(game, (uint64_t)step, x, NULL, NULL));
        require(hg_game_reaction(game, x, &shock, y));
        printf("%8.2f%10.5f%10.5f%10.5f%10.5f%10.5f%10.5f\n", level, x[0], x[1], x[2], shock, y[0],
               y[1]);
    }
    hg_game_free(game);
    return 0;
}
