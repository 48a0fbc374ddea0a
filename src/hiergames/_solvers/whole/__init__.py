"""Equilibria in which some decisions are whole numbers."""
