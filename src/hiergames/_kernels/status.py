"""The status codes that kernels return; core/base.pxi holds the same list."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    NO_MEMORY = 1
    NOT_FINITE = 2
    NO_SOLUTION = 3
    NOT_SOLVED = 4
    NOT_MONOTONE = 5
    SINGULAR = 6
    EMPTY_SET = 7
    CALLBACK_FAILED = 8
    INTERRUPTED = 9
