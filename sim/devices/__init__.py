"""Simulated inverters that speak real device protocols over sockets."""
