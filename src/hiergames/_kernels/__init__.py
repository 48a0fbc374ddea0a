"""Compiled kernels. The loops in `core/` use no Python; the modules here own their buffers."""
