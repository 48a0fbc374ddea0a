"""Results, and the questions that they answer."""
