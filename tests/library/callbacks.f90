! Passes Fortran procedures and arrays through each kind of argument that the module declares.
module functions
  use hiergames
  implicit none
contains
  integer(c_int) function shifted(context, draw, x, value) bind(c)
    type(c_ptr), value :: context
    integer(c_int64_t), value :: draw
    real(c_double), intent(in) :: x(*)
    real(c_double), intent(out) :: value(*)
    real(c_double), pointer :: goal(:)
    call c_f_pointer(context, goal, [2])
    value(1:2) = x(1:2) - goal + (hg_uniform(draw, 0) - 0.5) / 10
    shifted = 0
  end function
end module

program callbacks
  use functions
  implicit none
  type(c_ptr) :: region, solver, mcp
  real(c_double), target :: goal(2) = [3, 4]
  real(c_double) :: x(2) = 0, y(2), residual
  integer(c_int64_t) :: samples

  if (hg_region_new(region, 2) /= HG_OK) error stop 1
  if (hg_region_add_ball(region, 2, [0, 1], x, 1.0_c_double) /= HG_OK) error stop 2
  if (hg_solver_new(solver, region) /= HG_OK) error stop 3
  if (hg_solver_vrspp(solver, shifted, c_loc(goal), 1_c_int64_t, x, residual, samples) /= HG_OK) &
      error stop 4
  if (hg_mcp_new(mcp, 2) /= HG_OK) error stop 5
  if (hg_mcp_solve_affine(mcp, [2d0, 1d0, -1d0, 2d0], [-4d0, -3d0], y=y) /= HG_OK) error stop 6
  print "(*(f10.5))", x, y
  print "(a)", hg_version(), hg_status_message(HG_OK)
  call hg_mcp_free(mcp)
  call hg_solver_free(solver)
  call hg_region_free(region)
end program
