"""From graph nodes to a program that the kernels run."""
