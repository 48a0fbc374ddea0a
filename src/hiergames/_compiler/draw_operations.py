"""The operations that turn a sample's index into draws. None is ever differentiated."""

from hiergames._model.operations import ON_RANDOM, Operation

# The sample's uniform in dimension number `data`, strictly between 0 and 1.
UNIFORM = Operation("UNIFORM", marks=ON_RANDOM)
# `(sample index // stride) % base`, where `data` is (stride, base).
DIGIT = Operation("DIGIT", marks=ON_RANDOM)
NORMAL_QUANTILE = Operation("NORMAL_QUANTILE")
# A tabulated inverse distribution function. `data` is (table,).
QUANTILE = Operation("QUANTILE")
# The number of the outcome on which a uniform falls. `data` is (table,).
SEARCH = Operation("SEARCH")
# `table[argument * stride + column]`, where `data` is (table, stride, column).
LOOKUP = Operation("LOOKUP")
