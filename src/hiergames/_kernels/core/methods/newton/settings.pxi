# The default method's tuning numbers, each with its reason.

cdef extern from * nogil:
    # Steps of a difference quotient, relative to a decision's size. Over many outcomes the operator
    # is a fine staircase, and a step must cross many stairs to measure the slope that they add up
    # to. Otherwise the step only has to stand clear of rounding.
    const double WIDE_STEP "0.02"
    const double NARROW_STEP "1e-7"
    # The relative accuracy that is sought when the user names none, and below which a size is zero.
    const double FINEST "1e-9"
    const double ROUNDING "(64 * 2.220446049250313e-16)"
    # A table that takes no more nanoseconds than this to sum costs less than a false start.
    const double SUMMING_WORK "1e6"


cdef enum:
    FIRST_POINTS = 32  # In each replicate. This few are enough to find the way from a start.
    SCRAMBLES = 8  # Sobol error falls faster with points than with independent scrambles.
    FEW_OUTCOMES = 2048  # With more, a table's kinks blur into curvature, as those of a density do.
    MAX_POOLED = 16  # Passes that are remembered, when the budget allows no larger ones.
    MAX_TAILS = 24  # Each adds a kernel call for each of its levels to every evaluation.
    LEVELS = 9  # Of a tail, down to a probability of 1e-12.


cdef struct Settings:
    double accepted_correction, reuse_correction, shrink, max_growth, trusted_errors
    int patience, max_tries
    int usual_slope_points, least_stairs
    double span_share
    int telling_points, usual_factor, max_factor, max_passes
    double widest
    int levels, groups
    double level_work, table_work, light_share
    double safety, negligible, narrowing, best_rate, lucky_share, test_reach
    int max_returns
    bint has_jacobian_term, keeps_face


cdef void settings_for_steps(Settings* s) noexcept nogil:
    # Any number below one makes the steps contract; a larger one takes bolder steps.
    s.accepted_correction = 0.7
    # After a step with a smaller correction, the Jacobian serves again.
    s.reuse_correction = 0.1
    # The usual factor of trust region methods. It also scales weights and stiffness.
    s.shrink = 4
    # In one step a variable grows by at most this factor, so no simulator is asked for the absurd.
    s.max_growth = 10
    # A step of up to this many standard errors, within the range of the slopes, is taken untested:
    # the next sample, a fresh one, will test it.
    s.trusted_errors = 30
    # Failed steps with no progress between them, if a kink may be the cause; else `shrink` times.
    s.patience = 10
    s.max_tries = 400
    # Slopes only steer, so their sample stops growing here until their own error asks for more.
    s.usual_slope_points = 1024
    # Slopes change over the distance that one draw's noise spans, which for a demand of 1000 give
    # or take 10 is far less than a decision's size. A difference takes this share of that span.
    s.span_share = 0.1
    # However short the Newton steps, a difference crosses about this many of its sample's stairs.
    s.least_stairs = 8


cdef void settings_for_actions(Settings* s) noexcept nogil:
    # A stall or a calm tail says little of the game until a replicate has this many points.
    s.telling_points = 512
    # After a stall, and for slopes: it halves even the error of independent draws.
    s.usual_factor = 4
    # The root of each sample must lie within a Newton step of the next one's.
    s.max_factor = 16
    # Passes of one size are pooled up to this many; beyond that a larger size costs less.
    s.max_passes = 4
    # A slope below the square of the width is lost in smoothing, whatever the tolerance.
    s.widest = 1e-3
    # Of the width, and of the first steps after a return. The last root then lies within reach.
    s.narrowing = 0.2
    # Each return shortens the steps. After this many, the game has no root near its incumbent.
    s.max_returns = 8


cdef void settings_for_errors(Settings* s) noexcept nogil:
    # On every term of the error but that of sampling, since each is an estimate and no bound.
    s.safety = 2
    # An error below this share of the tolerance, or of a kink's width, is ignored.
    s.negligible = 0.02
    # Sobol error falls at best as the points to this power, so a faster fall is luck.
    s.best_rate = 1.5
    # Of the spread at that rate. Eight replicates of a smooth map seldom show less.
    s.lucky_share = 0.25
    # In errors, how far out the interval is tested. At one, noise would often hide the sign.
    s.test_reach = 2
    # Only a study of what that term is worth leaves it out.
    s.has_jacobian_term = True


cdef void settings_for_tails(Settings* s) noexcept nogil:
    s.levels = LEVELS
    # Nanoseconds for each level, since an event may also need the other inputs to be unusual.
    s.level_work = 1e4
    # A table's rare row lies in no tail, so all rows are visited once if that takes no longer.
    s.table_work = 1e9
    # Inputs are probed in this many groups, and a group that responds is halved.
    s.groups = 8
    # A level that weighs less than this share of the heaviest gets this share of the samples.
    s.light_share = 1.0 / 32


cdef void settings_default(Settings* s) noexcept nogil:
    settings_for_steps(s)
    settings_for_actions(s)
    settings_for_errors(s)
    settings_for_tails(s)
    # For a start that is a root already, of a game with several: pivoting could leap to another.
    s.keeps_face = False
