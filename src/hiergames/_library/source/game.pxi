# hg_game: an exported game, with a machine for each of its programs.

from libc.stdio cimport FILE, SEEK_END, SEEK_SET, fclose, fopen, fread, fseek, ftell
from libc.string cimport strcmp


cdef struct GameHandle "hg_game":
    Arena arena
    GameFile file
    Machine machines[<int>PROGRAMS]
    bint is_configured[<int>PROGRAMS]
    Region region
    Method method
    Route route
    ProgramOracle one_sample, batched
    Quantiles quantiles
    RareEvents rare
    double* parameters
    double* numbers  # The region's.
    double* iterate  # The last solve's point, which keeps its multipliers.
    double* point
    int32_t* owners  # For each decision, the threshold that its gradient depends on.


cdef int game_configure(GameHandle* g, int role) noexcept nogil:
    """Bring one machine up to date with the parameters."""
    cdef Machine* m = &g.machines[role]
    cdef int status = OK
    if not g.is_configured[role]:
        status = machine_configure(m, g.parameters)
        if status == OK and role == PROGRAM_REGION:
            status = game_sample(g, role, g.point, 1, NULL, g.numbers)
            if status == OK:
                status = region_load(&g.region, g.numbers)
        g.is_configured[role] = status == OK
    return status


cdef int game_sample(
    GameHandle* g, int role, const double* point, int samples, const double* scenario, double* out
) noexcept nogil:
    cdef int status = machine_set_point(&g.machines[role], point)
    if status != OK:
        return status
    return machine_samples(&g.machines[role], 0, True, 0, samples, scenario, out)


cdef int game_average(
    GameHandle* g, uint64_t key, bint quasi, int64_t samples, const double* point, double* out
) noexcept nogil:
    cdef Machine* m = &g.machines[<int>PROGRAM_FIELD]
    cdef int status = machine_set_point(m, point)
    return machine_means(m, &key, 1, quasi, samples, out) if status == OK else status


cdef int game_mean(
    void* game, uint64_t key, int64_t samples, const double* point, double* out
) noexcept nogil:
    return game_average(<GameHandle*>game, key, True, samples, point, out)


cdef void game_start_chain(void* game, uint64_t key) noexcept nogil:
    cdef GameHandle* g = <GameHandle*>game
    program_oracle_start(&g.one_sample, &g.machines[<int>PROGRAM_CHAIN], g.file.size, key, False)
    program_oracle_start(&g.batched, &g.machines[<int>PROGRAM_FIELD], g.file.size, key, True)


cdef int game_oracle(
    void* game, int64_t sample, int64_t count, const double* z, double* value
) noexcept nogil:
    cdef GameHandle* g = <GameHandle*>game
    if count == 1:
        return sample_oracle(&g.one_sample, sample, count, z, value)
    return batch_oracle(&g.batched, sample, count, z, value)


cdef int game_place_thresholds(GameHandle* g, double* point) noexcept nogil:
    """Put each CVaR threshold near the quantile of its leader's loss."""
    cdef int k, status
    if g.file.thresholds == 0:
        return OK
    status = game_configure(g, PROGRAM_LOSSES) or quantiles_for_start(&g.quantiles, point, 0)
    if status != OK or g.quantiles.is_undefined:
        return status or NOT_FINITE
    for k in range(g.file.thresholds):
        point[g.method.decisions + k] = g.quantiles.each[k].value
    return OK


cdef int game_average_beside_quantiles(
    GameHandle* g, uint64_t key, int64_t samples, int mask, bint otherwise, double* out
) noexcept nogil:
    """A threshold is below its quantile if its number has a bit of `mask`, or if `otherwise`."""
    cdef const Quantile* each = g.quantiles.each
    cdef int k
    for k in range(g.file.thresholds):
        g.point[g.method.decisions + k] = each[k].below if otherwise or k & mask else each[k].above
    return game_average(g, key, False, samples, g.point, out)


cdef int game_gradient_at_risk(GameHandle* g, uint64_t key, int64_t samples) noexcept nogil:
    """At `point`, into `method.value`.

    Each entry mixes two gradients by its own leader's share. The file does not say whose an entry
    is, so that is read, a bit at a time, from which thresholds move it.
    """
    cdef double* below = g.method.value
    cdef double* above = g.method.mean
    cdef double* mixed = g.method.trial
    cdef int i, mask = 1, count = g.file.thresholds
    cdef int status = (game_configure(g, PROGRAM_LOSSES)
                       or quantiles_for_mean(&g.quantiles, g.point, key, samples))
    if status != OK or g.quantiles.is_undefined:
        return status or NOT_FINITE
    status = (game_average_beside_quantiles(g, key, samples, 0, True, below)
              or game_average_beside_quantiles(g, key, samples, 0, False, above))
    memset(g.owners, 0, g.method.decisions * sizeof(int32_t))
    while mask < count and status == OK:
        status = game_average_beside_quantiles(g, key, samples, mask, False, mixed)
        for i in range(g.method.decisions):
            if fabs(mixed[i] - below[i]) < fabs(mixed[i] - above[i]):
                g.owners[i] = min(g.owners[i] | mask, count - 1)
        mask *= 2
    for i in range(g.method.decisions):
        below[i] = above[i] + g.quantiles.each[g.owners[i]].share * (below[i] - above[i])
    return status


cdef int game_setup(GameHandle* g) noexcept nogil:
    cdef const GameFile* f = &g.file
    cdef Method* m = &g.method
    cdef int role, status = region_setup(&g.region, &g.arena, f.layout, f.layout_length)
    if status != OK:
        return NO_MEMORY if status == NO_MEMORY else HG_BAD_FILE
    for role in range(PROGRAMS):
        if status == OK and file_has_program(f, role):
            status = machine_setup(&g.machines[role], &g.arena, &f.programs[role], NULL, 1)
    if status == OK and f.route.facts != NULL:
        status = route_setup(g)
    if status != OK:
        return status
    method_setup(m, &g.arena, &g.region, f.size)
    g.parameters = take_doubles(&g.arena, f.sizes[<int>HG_PARAMETERS])
    g.numbers = take_doubles(&g.arena, region_number_count(&g.region))
    g.iterate, g.point = take_doubles(&g.arena, f.size), take_doubles(&g.arena, f.size)
    g.owners = take_ints(&g.arena, f.size)
    quantiles_setup(&g.quantiles, &g.arena, &g.machines[<int>PROGRAM_LOSSES], f.levels)
    cdef double* slopes = take_doubles(&g.arena, f.size)
    status = rare_events_setup(
        &g.rare, &g.arena, &g.machines[<int>PROGRAM_FIELD], f.sizes[<int>HG_RANDOM_INPUTS])
    if status != OK:
        return status
    memcpy(g.parameters, f.parameters, f.sizes[<int>HG_PARAMETERS] * sizeof(double))
    memcpy(g.iterate, f.start, f.size * sizeof(double))
    m.source = Source(game_start_chain, game_oracle, game_mean, g)
    m.decisions, m.variables, m.floors = f.sizes[<int>HG_LEADERS], f.variables, f.floors
    m.tuned_metric, m.tuned_slopes, m.units = f.metric, slopes, f.units
    m.prox, m.step, m.offset = f.settings[0], f.settings[1], f.settings[2]
    m.rare, m.chooses_batch = &g.rare, g.rare.count > 0
    m.loop.may_retry, m.loop.has_thresholds = True, f.thresholds > 0
    # Slopes that cannot be measured stay zero, and the metric is then never changed.
    if f.size and game_configure(g, PROGRAM_REGION) == game_configure(g, PROGRAM_FIELD) == OK:
        method_measure_sizes(m, f.start, f.units, 0)
        if method_measure_slopes(m, f.start, PROBE_SAMPLES, False) == OK:
            memcpy(slopes, m.slopes, f.size * sizeof(double))
    return OK


cdef int game_open(
    GameHandle** game, const unsigned char* header, size_t length, FILE* rest
) noexcept nogil:
    """What follows the header comes from `rest`; or, if that is NULL, from memory."""
    cdef int status = file_check_header(header, length)
    if status != OK:
        return status
    cdef GameHandle* g = <GameHandle*>calloc(1, sizeof(GameHandle))
    if g == NULL:
        return NO_MEMORY
    cdef unsigned char* data = <unsigned char*>arena_take(&g.arena, length, 1)
    cdef size_t known = length if rest == NULL else FILE_HEADER_BYTES
    if data == NULL:
        status = NO_MEMORY
    else:
        memcpy(data, header, known)
        if rest != NULL and fread(data + known, 1, length - known, rest) != length - known:
            status = HG_UNREADABLE_FILE
    if status == OK:
        status = file_read(&g.file, &g.arena, data, length)
    if status == OK:
        status = game_setup(g)
    if status == OK:
        game[0] = g
    else:
        hg_game_free(g)
    return status


cdef public int hg_game_load_bytes(
    GameHandle** game, const void* bytes, size_t length
) noexcept nogil:
    if game == NULL:
        return HG_BAD_ARGUMENT
    game[0] = NULL
    if bytes == NULL:
        return HG_BAD_ARGUMENT
    return game_open(game, <const unsigned char*>bytes, length, NULL)


cdef public int hg_game_load(GameHandle** game, const char* path) noexcept nogil:
    cdef unsigned char header[24]
    cdef int status = HG_UNREADABLE_FILE
    cdef size_t wanted
    if game == NULL:
        return HG_BAD_ARGUMENT
    game[0] = NULL
    if path == NULL:
        return HG_BAD_ARGUMENT
    cdef FILE* stream = fopen(path, "rb")
    if stream == NULL:
        return status
    cdef long length = ftell(stream) if fseek(stream, 0, SEEK_END) == 0 else -1
    if length >= 0 and fseek(stream, 0, SEEK_SET) == 0:
        wanted = min(<size_t>length, sizeof(header))
        if fread(header, 1, wanted, stream) == wanted:
            status = game_open(game, header, length, stream)
    fclose(stream)
    return status


cdef public void hg_game_free(GameHandle* game) noexcept nogil:
    if game != NULL:
        arena_release(&game.arena)
        free(game)


cdef const NamedArray* game_named(const GameHandle* g, const char* name) noexcept nogil:
    cdef int64_t k
    for k in range(g.file.name_count):
        if strcmp(g.file.names[k].name, name) == 0:
            return g.file.names + k
    return NULL


cdef public int hg_game_size(const GameHandle* game, int kind) noexcept nogil:
    return game.file.sizes[kind] if game != NULL and 0 <= kind < KINDS else -1


cdef public int hg_game_find(
    const GameHandle* game, int kind, const char* name, int* first, int* count
) noexcept nogil:
    if game == NULL or name == NULL or not 0 <= kind < KINDS:
        return HG_BAD_ARGUMENT
    cdef const NamedArray* item = game_named(game, name)
    if item == NULL or item.kind != kind:
        return HG_UNKNOWN_NAME
    if first != NULL:
        first[0] = item.first
    if count != NULL:
        count[0] = item.count
    return OK


cdef public int hg_game_extent(const GameHandle* game, const char* name, int axis) noexcept nogil:
    if game == NULL or name == NULL:
        return -1
    cdef const NamedArray* item = game_named(game, name)
    return item.shape[axis] if item != NULL and 0 <= axis < item.axes else -1


cdef public int hg_game_set_parameter(
    GameHandle* game, const char* name, const double* values, int count
) noexcept nogil:
    cdef int first = 0, size = 0, status = hg_game_find(game, HG_PARAMETERS, name, &first, &size)
    if status != OK:
        return status
    if values == NULL or count != size:
        return HG_BAD_ARGUMENT
    if not all_finite(values, count):
        return NOT_FINITE
    memcpy(game.parameters + first, values, count * sizeof(double))
    memset(game.is_configured, 0, sizeof(game.is_configured))
    return OK


cdef public int hg_game_set(GameHandle* game, int setting, double value) noexcept nogil:
    return HG_BAD_ARGUMENT if game == NULL else method_set(&game.method, setting, value)


cdef public int hg_game_start(const GameHandle* game, double* x) noexcept nogil:
    if game == NULL or (x == NULL and game.method.decisions):
        return HG_BAD_ARGUMENT
    if x != NULL:
        memcpy(x, game.file.start, game.method.decisions * sizeof(double))
    return OK


cdef int game_take_decisions(GameHandle* g, const double* x) noexcept nogil:
    """Into `point`, with zeros after them."""
    if g == NULL or (x == NULL and g.method.decisions):
        return HG_BAD_ARGUMENT
    memset(g.point, 0, g.file.size * sizeof(double))
    if x != NULL:
        memcpy(g.point, x, g.method.decisions * sizeof(double))
    return OK if all_finite(g.point, g.method.decisions) else NOT_FINITE


cdef public int hg_game_reaction(
    GameHandle* game, const double* x, const double* scenario, double* y
) noexcept nogil:
    cdef int status = game_take_decisions(game, x)
    if status != OK:
        return status
    cdef int randoms = game.file.sizes[<int>HG_RANDOM_INPUTS]
    cdef int followers = game.file.sizes[<int>HG_FOLLOWERS]
    if (scenario == NULL and randoms) or (y == NULL and followers):
        return HG_BAD_ARGUMENT
    status = game_configure(game, PROGRAM_REACTION) if all_finite(scenario, randoms) else NOT_FINITE
    if status == OK and followers:
        status = game_sample(game, PROGRAM_REACTION, game.point, 1, scenario, y)
    return NOT_FINITE if status == OK and not all_finite(y, followers) else status


cdef public int hg_game_pseudo_gradient(
    GameHandle* game, const double* x, int64_t samples, uint64_t seed, double* gradient
) noexcept nogil:
    if gradient == NULL or not 1 <= samples <= 1000000000000000000LL:
        return HG_BAD_ARGUMENT
    cdef int status = game_take_decisions(game, x)
    if status == OK:
        status = game_configure(game, PROGRAM_FIELD)
    if status == OK and game.file.thresholds:
        status = game_gradient_at_risk(game, seed, samples)
    elif status == OK:
        status = game_average(game, seed, False, samples, game.point, game.method.value)
    if status != OK:
        return status
    memcpy(gradient, game.method.value, game.method.decisions * sizeof(double))
    return OK if all_finite(gradient, game.method.decisions) else NOT_FINITE


cdef public int hg_game_vrspp(
    GameHandle* game, uint64_t seed, double* x, double* residual, int64_t* samples
) noexcept nogil:
    cdef double found = NAN
    cdef int status = game_take_decisions(game, x)
    if status == OK and game.method.decisions == 0:
        status = HG_BAD_ARGUMENT
    if status != OK:
        return method_report(NULL, status, found, residual, samples)
    cdef Method* m = &game.method
    m.samples = 0
    memcpy(game.iterate, x, m.decisions * sizeof(double))
    status = (game_configure(game, PROGRAM_REGION) or game_configure(game, PROGRAM_FIELD)
              or game_configure(game, PROGRAM_CHAIN))
    if status == OK:
        status = region_project(&game.region, game.iterate)
    if status == OK:
        status = game_place_thresholds(game, game.iterate)
    if status == OK:
        status = method_iterate(m, seed, game.iterate, &found)
        memcpy(x, game.iterate, m.decisions * sizeof(double))
    if status != OK and status != HG_BUDGET:
        # Multipliers that diverged must not spoil the next solve.
        memcpy(game.iterate, game.file.start, m.size * sizeof(double))
    return method_report(m, status, found, residual, samples)
