"""What the user wrote: expressions, players, random inputs and constraints, checked."""
