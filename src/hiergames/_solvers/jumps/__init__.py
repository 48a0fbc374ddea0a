"""The default method's routes for prices that jump."""
