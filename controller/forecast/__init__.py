"""Forecasts of load, generation and net demand, with their uncertainty."""
