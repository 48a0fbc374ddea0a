# What core/bordered/ has done, for tests and benchmarks.

def lane_counts(Runner runner):
    """Totals since set-up: the lanes given, those left to the scalar solver, and, counted in lanes,
    the leaves' terms, the hubs' pivots and the evaluations of nonlinear maps."""
    cdef const Header* header = &runner.program.header
    cdef Tiling* t
    counts = dict.fromkeys(("lanes", "left", "terms", "pivots", "evaluations"), 0)
    for thread in range(runner.machine.threads):
        for k in range(header.sample_end - header.point_end):
            t = runner.machine.workers[thread].tilings[k]
            if t != NULL:
                counts["lanes"] += t.lanes
                counts["left"] += t.left
                counts["terms"] += TILE * t.problem.terms
                counts["pivots"] += TILE * t.problem.pivots
                counts["evaluations"] += TILE * t.evaluations
    return counts
