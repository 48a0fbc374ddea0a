! The functions of hiergames.h, which documents them. Compile this file with your program.
!
! Handles are type(c_ptr). Strings end with c_null_char. Indices start at 0, and matrices are in C
! order, so pass the transpose. An optional argument that is left out stands for NULL.
module hiergames
  use, intrinsic :: iso_c_binding
  implicit none
  private :: from_c

  integer(c_int), parameter :: HG_OK = 0
  integer(c_int), parameter :: HG_NO_MEMORY = 1
  integer(c_int), parameter :: HG_NOT_FINITE = 2
  integer(c_int), parameter :: HG_NO_SOLUTION = 3
  integer(c_int), parameter :: HG_NOT_SOLVED = 4
  integer(c_int), parameter :: HG_NOT_MONOTONE = 5
  integer(c_int), parameter :: HG_SINGULAR = 6
  integer(c_int), parameter :: HG_EMPTY_SET = 7
  integer(c_int), parameter :: HG_CALLBACK_FAILED = 8
  integer(c_int), parameter :: HG_BUDGET = 20
  integer(c_int), parameter :: HG_BAD_ARGUMENT = 21
  integer(c_int), parameter :: HG_UNKNOWN_NAME = 22
  integer(c_int), parameter :: HG_UNREADABLE_FILE = 23
  integer(c_int), parameter :: HG_BAD_FILE = 24
  integer(c_int), parameter :: HG_NEWER_FILE = 25
  integer(c_int), parameter :: HG_OLDER_FILE = 26
  integer(c_int), parameter :: HG_UNSUPPORTED = 27
  integer(c_int), parameter :: HG_STALLED = 28
  integer(c_int), parameter :: HG_PROX = 0
  integer(c_int), parameter :: HG_STEP = 1
  integer(c_int), parameter :: HG_OFFSET = 2
  integer(c_int), parameter :: HG_TOLERANCE = 3
  integer(c_int), parameter :: HG_MAX_SAMPLES = 4
  integer(c_int), parameter :: HG_LEAST_SCALE = 5
  integer(c_int), parameter :: HG_LEADERS = 0
  integer(c_int), parameter :: HG_FOLLOWERS = 1
  integer(c_int), parameter :: HG_RANDOM_INPUTS = 2
  integer(c_int), parameter :: HG_PARAMETERS = 3

  abstract interface
    integer(c_int) function hg_mcp_function(context, y, value, jacobian) bind(c)
      import
      type(c_ptr), value :: context
      real(c_double), intent(in) :: y(*)
      real(c_double), intent(out) :: value(*), jacobian(*)
    end function

    integer(c_int) function hg_map(context, draw, x, value) bind(c)
      import
      type(c_ptr), value :: context
      integer(c_int64_t), value :: draw
      real(c_double), intent(in) :: x(*)
      real(c_double), intent(out) :: value(*)
    end function

    integer(c_int) function hg_cost(context, draw, x, value) bind(c)
      import
      type(c_ptr), value :: context
      integer(c_int64_t), value :: draw
      real(c_double), intent(in) :: x(*)
      real(c_double), intent(out) :: value
    end function
  end interface

  interface
    integer(c_int) function hg_region_new(region, size, lower, upper) bind(c)
      import
      type(c_ptr), intent(out) :: region
      integer(c_int), value :: size
      real(c_double), intent(in), optional :: lower(*), upper(*)
    end function

    subroutine hg_region_free(region) bind(c)
      import
      type(c_ptr), value :: region
    end subroutine

    integer(c_int) function hg_region_add_polyhedron(region, count, coordinates, rows, &
        equalities, matrix, limits) bind(c)
      import
      type(c_ptr), value :: region
      integer(c_int), value :: count, rows, equalities
      integer(c_int), intent(in) :: coordinates(*)
      real(c_double), intent(in) :: matrix(*), limits(*)
    end function

    integer(c_int) function hg_region_add_ball(region, count, coordinates, centre, radius) &
        bind(c)
      import
      type(c_ptr), value :: region
      integer(c_int), value :: count
      integer(c_int), intent(in) :: coordinates(*)
      real(c_double), intent(in) :: centre(*)
      real(c_double), value :: radius
    end function

    integer(c_int) function hg_region_project(region, x) bind(c)
      import
      type(c_ptr), value :: region
      real(c_double), intent(inout) :: x(*)
    end function

    integer(c_int) function hg_mcp_new(mcp, size, row_start, columns) bind(c)
      import
      type(c_ptr), intent(out) :: mcp
      integer(c_int), value :: size
      integer(c_int), intent(in), optional :: row_start(*), columns(*)
    end function

    subroutine hg_mcp_free(mcp) bind(c)
      import
      type(c_ptr), value :: mcp
    end subroutine

    integer(c_int) function hg_mcp_solve_affine(mcp, matrix, q, lower, upper, y) bind(c)
      import
      type(c_ptr), value :: mcp
      real(c_double), intent(in) :: matrix(*), q(*)
      real(c_double), intent(in), optional :: lower(*), upper(*)
      real(c_double), intent(out) :: y(*)
    end function

    integer(c_int) function hg_mcp_solve_nonlinear(mcp, function, context, lower, upper, y) &
        bind(c)
      import
      type(c_ptr), value :: mcp, context
      procedure(hg_mcp_function) :: function
      real(c_double), intent(in), optional :: lower(*), upper(*)
      real(c_double), intent(out) :: y(*)
    end function

    real(c_double) function hg_uniform(draw, index) bind(c)
      import
      integer(c_int64_t), value :: draw
      integer(c_int), value :: index
    end function

    integer(c_int) function hg_solver_new(solver, region) bind(c)
      import
      type(c_ptr), intent(out) :: solver
      type(c_ptr), value :: region
    end function

    subroutine hg_solver_free(solver) bind(c)
      import
      type(c_ptr), value :: solver
    end subroutine

    integer(c_int) function hg_solver_set(solver, setting, value) bind(c)
      import
      type(c_ptr), value :: solver
      integer(c_int), value :: setting
      real(c_double), value :: value
    end function

    integer(c_int) function hg_solver_resolvent(solver, map, context, steps, seed, x) bind(c)
      import
      type(c_ptr), value :: solver, context
      procedure(hg_map) :: map
      integer(c_int64_t), value :: steps, seed
      real(c_double), intent(inout) :: x(*)
    end function

    integer(c_int) function hg_solver_vrspp(solver, map, context, seed, x, residual, samples) &
        bind(c)
      import
      type(c_ptr), value :: solver, context
      procedure(hg_map) :: map
      integer(c_int64_t), value :: seed
      real(c_double), intent(inout) :: x(*)
      real(c_double), intent(out), optional :: residual
      integer(c_int64_t), intent(out), optional :: samples
    end function

    integer(c_int) function hg_solver_smoothed_gradient(solver, cost, context, x, radius, &
        samples, seed, gradient) bind(c)
      import
      type(c_ptr), value :: solver, context
      procedure(hg_cost) :: cost
      real(c_double), intent(in) :: x(*)
      real(c_double), value :: radius
      integer(c_int64_t), value :: samples, seed
      real(c_double), intent(out) :: gradient(*)
    end function

    integer(c_int) function hg_game_load(game, path) bind(c)
      import
      type(c_ptr), intent(out) :: game
      character(kind=c_char), intent(in) :: path(*)
    end function

    integer(c_int) function hg_game_load_bytes(game, bytes, length) bind(c)
      import
      type(c_ptr), intent(out) :: game
      type(c_ptr), value :: bytes
      integer(c_size_t), value :: length
    end function

    subroutine hg_game_free(game) bind(c)
      import
      type(c_ptr), value :: game
    end subroutine

    integer(c_int) function hg_game_size(game, kind) bind(c)
      import
      type(c_ptr), value :: game
      integer(c_int), value :: kind
    end function

    integer(c_int) function hg_game_find(game, kind, name, first, count) bind(c)
      import
      type(c_ptr), value :: game
      integer(c_int), value :: kind
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), intent(out), optional :: first, count
    end function

    integer(c_int) function hg_game_extent(game, name, axis) bind(c)
      import
      type(c_ptr), value :: game
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: axis
    end function

    integer(c_int) function hg_game_set_parameter(game, name, values, count) bind(c)
      import
      type(c_ptr), value :: game
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), intent(in) :: values(*)
      integer(c_int), value :: count
    end function

    integer(c_int) function hg_game_set(game, setting, value) bind(c)
      import
      type(c_ptr), value :: game
      integer(c_int), value :: setting
      real(c_double), value :: value
    end function

    integer(c_int) function hg_game_start(game, x) bind(c)
      import
      type(c_ptr), value :: game
      real(c_double), intent(out) :: x(*)
    end function

    integer(c_int) function hg_game_reaction(game, x, scenario, y) bind(c)
      import
      type(c_ptr), value :: game
      real(c_double), intent(in) :: x(*)
      real(c_double), intent(in), optional :: scenario(*)
      real(c_double), intent(out) :: y(*)
    end function

    integer(c_int) function hg_game_pseudo_gradient(game, x, samples, seed, gradient) bind(c)
      import
      type(c_ptr), value :: game
      real(c_double), intent(in) :: x(*)
      integer(c_int64_t), value :: samples, seed
      real(c_double), intent(out) :: gradient(*)
    end function

    integer(c_int) function hg_game_solve(game, seed, x, error, samples) bind(c)
      import
      type(c_ptr), value :: game
      integer(c_int64_t), value :: seed
      real(c_double), intent(inout) :: x(*)
      real(c_double), intent(out), optional :: error(*)
      integer(c_int64_t), intent(out), optional :: samples
    end function

    integer(c_int) function hg_game_vrspp(game, seed, x, residual, samples) bind(c)
      import
      type(c_ptr), value :: game
      integer(c_int64_t), value :: seed
      real(c_double), intent(inout) :: x(*)
      real(c_double), intent(out), optional :: residual
      integer(c_int64_t), intent(out), optional :: samples
    end function
  end interface

contains

  function hg_version() result(text)
    character(len=:), allocatable :: text
    interface
      type(c_ptr) function c_version() bind(c, name="hg_version")
        import
      end function
    end interface
    text = from_c(c_version())
  end function

  function hg_status_message(status) result(text)
    integer(c_int), intent(in) :: status
    character(len=:), allocatable :: text
    interface
      type(c_ptr) function c_message(status) bind(c, name="hg_status_message")
        import
        integer(c_int), value :: status
      end function
    end interface
    text = from_c(c_message(status))
  end function

  function from_c(string) result(text)
    type(c_ptr), intent(in) :: string
    character(len=:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    call c_f_pointer(string, letters, [huge(1)])
    text = ""
    do while (letters(len(text) + 1) /= c_null_char)
      text = text // letters(len(text) + 1)
    end do
  end function

end module
