"""What is done with an answer: verification, sensitivities, sweeps, tables and plots."""
