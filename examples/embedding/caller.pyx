"""Solves an exported market without the GIL."""

from hiergames cimport capi


def solve_at(bytes path, double level):
    """The three leaders' decisions at this level of demand."""
    cdef const char* name = path
    cdef capi.hg_game* game = NULL
    cdef double x[3]
    cdef int status
    with nogil:
        status = capi.hg_game_load(&game, name)
        if status == capi.HG_OK and capi.hg_game_size(game, capi.HG_LEADERS) != 3:
            status = capi.HG_BAD_FILE
        status = (status or capi.hg_game_start(game, x)
                  or capi.hg_game_set_parameter(game, "level", &level, 1)
                  or capi.hg_game_solve(game, 0, x, NULL, NULL))
        capi.hg_game_free(game)
    if status != capi.HG_OK:
        raise RuntimeError(capi.hg_status_message(status).decode())
    return x
