"""Gateways carry setpoints from MQTT to one inverter, and its state back."""
