"""The release number. meson.build states it too, for the wheel and the C library."""

RELEASE = "0.2.0"
