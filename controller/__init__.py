"""Live control. `loop` is the control loop itself; `daemon` and `gateways` connect it to MQTT and to inverters."""
