"""What the user wrote: expressions, players, random inputs and constraints, checked."""

from hiergames._model import array_functions, ufuncs

ufuncs.register()
array_functions.register()
