"""ARSPBR: relaxed best responses from cost values alone."""
