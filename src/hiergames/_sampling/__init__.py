"""Which scenarios a mean is taken over, and how sure it is."""
