"""The scalar expression graph, its operations and its derivatives."""
