"""Particle-particle RPA."""
