! Solves market.hgame at a higher level of demand, and prints the leaders' decisions.
program caller
  use hiergames
  implicit none
  type(c_ptr) :: game
  real(c_double), allocatable :: x(:)

  call require(hg_game_load(game, "market.hgame" // c_null_char))
  allocate (x(hg_game_size(game, HG_LEADERS)))
  call require(hg_game_start(game, x))
  call require(hg_game_set_parameter(game, "level" // c_null_char, [40.0_c_double], 1))
  call require(hg_game_solve(game, 0_c_int64_t, x))
  print "(*(f10.5))", x
  call hg_game_free(game)
  deallocate (x)

contains

  subroutine require(status)
    integer(c_int), intent(in) :: status
    character(len=:), allocatable :: message
    if (status == HG_OK) return
    message = hg_status_message(status)
    error stop message
  end subroutine

end program
