"""Labels on axes: where they come from, and the one rule by which two of them meet."""
