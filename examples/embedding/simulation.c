/* A year of a market whose demand follows the day and the season. Each hour the leaders commit
   anew, starting from their last decisions; then the hour's shock arrives and the followers react.
   It prints twelve of the hours. Usage: simulation [FILE [HOURS]] */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <hiergames.h>

enum { LEADERS = 3, FOLLOWERS = 2, YEAR = 8760 };

static void require(int status) {
    if (status != HG_OK) {
        fprintf(stderr, "%s\n", hg_status_message(status));
        exit(EXIT_FAILURE);
    }
}

/* From 0 up to 1 and back, once in each period. */
static double swing(int hour, int period) {
    double phase = (double)(hour % period) / period;
    return 4 * phase * (1 - phase);
}

int main(int argc, char **argv) {
    hg_game *game;
    int hours = argc > 2 ? atoi(argv[2]) : YEAR;
    double x[LEADERS], error[LEADERS], y[FOLLOWERS], sold = 0;

    require(hg_game_load(&game, argc > 1 ? argv[1] : "market.hgame"));
    if (hg_game_size(game, HG_LEADERS) != LEADERS ||
        hg_game_size(game, HG_FOLLOWERS) != FOLLOWERS || hg_game_size(game, HG_RANDOM_INPUTS) != 1)
        require(HG_BAD_FILE);
    require(hg_game_start(game, x));
    require(hg_game_set(game, HG_TOLERANCE, 1e-4));

    printf("%5s%10s%10s%10s%10s%10s%10s%10s%10s\n", "hour", "level", "x0", "x1", "x2", "x0 +/-",
           "shock", "y0", "y1");
    clock_t began = clock();
    for (int hour = 0; hour < hours; hour++) {
        double level = 42 - 12 * swing(hour, YEAR) + 8 * swing(hour, 24);
        double shock = 4 * hg_uniform(2024, hour) - 2;
        require(hg_game_set_parameter(game, "level", &level, 1));
        require(hg_game_solve(game, (uint64_t)hour, x, error, NULL));
        require(hg_game_reaction(game, x, &shock, y));
        sold += x[0] + x[1] + x[2] + y[0] + y[1];
        if (hour % ((hours + 11) / 12) == 0)
            printf("%5d%10.5f%10.5f%10.5f%10.5f%10.1e%10.5f%10.5f%10.5f\n", hour, level, x[0], x[1],
                   x[2], error[0], shock, y[0], y[1]);
    }
    double seconds = (double)(clock() - began) / CLOCKS_PER_SEC;
    printf("%d hours, %.0f sold, %.0f steps a second\n", hours, sold, hours / seconds);
    hg_game_free(game);
    return 0;
}
