"""The control loop as a service: schedule, MQTT, state on disk, InfluxDB and HTTP."""
