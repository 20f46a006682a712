"""Simulators that produce healthy and faulty runs."""
