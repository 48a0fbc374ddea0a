"""What the user wrote: expressions, players, random inputs and constraints, checked."""

from hiergames._model.expressions import array_functions, labelled_functions, ufuncs

ufuncs.register()
array_functions.register()
labelled_functions.register()
